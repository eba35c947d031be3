"""Whether a learner suits a world, and what its predictions there are scored against."""

import dataclasses
import logging
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jtdnet.agents.base import GAINS, Agent
from jtdnet.chunks.streams import Source
from jtdnet.common.arrays import PyTree, Table, evaluated, is_traced
from jtdnet.common.checks import SUM_TOLERANCE, InputError
from jtdnet.learners.parts.base import Learner
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.lookup import examples
from jtdnet.network.questions import LinearQuestion, OptionQuestion
from jtdnet.worlds.base import World, ready_for
from jtdnet.worlds.finite import FiniteWorld
from jtdnet.worlds.policies import Reactive, reads_predictions
from jtdnet.worlds.situations import NoTruthError
from jtdnet.worlds.truth import check_same_space, values_and_reason


@jax.tree_util.register_static
class Reason(str):
    """Text that can pass through `jit` and `vmap`."""


class Problem(NamedTuple):
    """What the runs of a block share."""

    world: World
    learner: Learner
    table: Table | None
    """The true values, and 0 for a node that has none."""
    known: np.ndarray | None = None
    """Which nodes have them, if not all."""
    why_no_truth: Reason | None = None

    @property
    def closed(self) -> bool:
        """Whether acting and learning must alternate."""
        return reads_predictions(self.world.policy)

    @property
    def rewarded(self) -> bool:
        return isinstance(self.learner, Agent)

    @property
    def columns(self) -> int:
        """Those of `Sums.by_column`."""
        nodes = len(self.learner.question) * (self.table is not None)
        return len(GAINS) if self.rewarded else nodes

    def scoring(self) -> tuple[Source, PyTree]:
        """What to draw from; and if the state tells the true values, the table to look them up in.

        One draw then serves any questions, since its table is only an empty mark.
        """
        if self.table is None or getattr(self.world, "hidden_noise", False):
            return Source(self.world, self.table), None
        mark = np.zeros((0,) * self.table.ndim, bool)
        return Source(self.world, mark), self.table.reshape(-1, self.table.shape[-1])


def problem_of(world: World, learner: Learner, truth: bool = True) -> Problem:
    question = learner.question
    check_same_space(world.space, question.space)
    if isinstance(learner, Agent):
        return _agents_problem(world, learner)
    world = ready_for(world, len(question))
    _check_pairing(world, learner)
    table, known, reason = None, None, None
    try:
        table, reason = values_and_reason(world, question) if truth else (None, None)
    except NoTruthError as error:
        reason = str(error)
    if reason and table is not None:
        known, table = ~np.isnan(table.reshape(-1, len(question))[0]), np.nan_to_num(table)
    if isinstance(question, GVFQuestion):
        _check_gvfs(world, learner, question, table)
    if question.off_policy and not isinstance(world.policy, Reactive) and not world.space.options:
        # The same actions, but each step then tells the chance that its action had.
        world = dataclasses.replace(world, policy=Reactive(by_state=world.policy[None]))  # type: ignore[type-var]
    return Problem(world, learner, table, known, Reason(reason) if reason else None)


def _agents_problem(world: World, agent: Agent) -> Problem:
    policy, actions = world.policy, len(world.space.actions)
    uneven = not is_traced(policy) and not isinstance(policy, Reactive) and np.ptp(policy[:actions])
    if uneven or isinstance(policy, Reactive):
        raise InputError("the world's policy would be ignored: an agent chooses its own actions")
    policy = Reactive(function=_as_given, nodes=actions, reads_predictions=True)
    world = dataclasses.replace(world, policy=policy)  # type: ignore[type-var]
    return Problem(world, agent, None, None, Reason("an agent is scored by its reward"))


def _as_given(o: Array, chances: Array) -> Array:
    return chances


def _check_gvfs(world: World, learner: Learner, question: GVFQuestion, table: Table | None) -> None:
    if learner.bounded and table is not None:
        values = np.reshape(table, (-1, len(question)))
        for node in np.flatnonzero((abs(values - 0.5) > 0.5 + SUM_TOLERANCE).any(0)):
            raise InputError(
                f"the values of {question.names[node]!r} leave the range of the network's output, "
                '0 to 1; give the answer network output = "identity"'
            )
    policy, space = world.policy, world.space
    if reads_predictions(policy) or space.options or space.states or is_traced((world, question)):
        return
    seen = world.codes if isinstance(world, FiniteWorld) else examples(space)
    try:
        wanted = evaluated(jax.vmap(question.policies), seen) * np.c_[list(question.has_policy)]
        taken = evaluated(jax.vmap(policy), seen) if isinstance(policy, Reactive) else policy[None]
    except jax.errors.TracerArrayConversionError:
        return
    for _, node, action in np.argwhere((wanted > 0) & (taken[:, None] == 0))[:1]:
        logging.getLogger("jtdnet").warning(
            "%r will be biased: its policy takes %r where the behaviour never does",
            question.names[node],
            space.actions[action],
        )


def _check_pairing(world: World, learner: Learner) -> None:
    if not isinstance(world.policy, Reactive) and not is_traced(world.policy):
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
