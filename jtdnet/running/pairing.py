"""Whether a learner suits a world, and what its predictions there are scored against."""

import numpy as np

from jtdnet.common.arrays import Table, is_traced
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Learner
from jtdnet.network.questions import FunctionQuestion, LinearQuestion, OptionQuestion
from jtdnet.worlds.base import World
from jtdnet.worlds.finite import FiniteWorld
from jtdnet.worlds.truth import check_same_space, true_values


def check_pairing(world: World, learner: Learner) -> None:
    check_same_space(world.space, learner.question.space)
    if not is_traced(world.policy):
        learner.check_policy(np.asarray(world.policy))
    if unfit := sorted(set(world.outside_unit()) & set(bounded_observations(learner))):
        raise InputError(
            f"observation {unfit[0]!r} can leave the range of the network's output, 0 to 1; "
            'give the answer network output = "identity"'
        )


def bounded_observations(learner: Learner) -> list[str]:
    """The real observations that the learner predicts through an output confined to [0, 1]."""
    question, space = learner.question, learner.question.space
    if isinstance(question, OptionQuestion):
        question = question.outcome
    if not learner.bounded or not isinstance(question, LinearQuestion):
        return []
    asked, real = {source for terms in question.sources for source in terms}, set(space.real)
    return [name for i, name in enumerate(space.observations) if i in asked and name in real]


def truth_table(world: World, learner: Learner) -> Table | None:
    if isinstance(world, FiniteWorld) and not isinstance(learner.question, FunctionQuestion):
        return true_values(world, learner.question)
    return None
