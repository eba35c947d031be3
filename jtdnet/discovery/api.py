"""`discover`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np

from jtdnet.common import checks, printing
from jtdnet.common.arrays import is_traced
from jtdnet.common.checks import InputError
from jtdnet.discovery.answers import FixedBelief
from jtdnet.discovery.growth import with_one_step_nodes
from jtdnet.discovery.rivals import Miss
from jtdnet.discovery.routes import by_beliefs, by_merging
from jtdnet.learners.belief.rule import BeliefTD, belief_td
from jtdnet.learners.parts.base import Learner
from jtdnet.network.belief import DEFAULT_UNITS, belief_answer
from jtdnet.network.builders import sequence_node, tree
from jtdnet.network.intake import checked_experience
from jtdnet.network.questions import MAX_NODES, Node, Question, linear_question
from jtdnet.network.space import Experience, Space

DEFAULT_MAX_NODES = 1024  # room for a maze of several hundred states
FEWEST_STEPS = 100  # fewer leave next to nothing to hold out
MISSES_SHOWN = 3  # more would bury the rest of the message
MERGING, LEARNING = "Looking for exact states", "Learning a belief network"
REASONS = {
    "complete": "nothing was left to find",
    "room": "it ran out of room; raise max_nodes to find the rest",
    "data": "the data does not settle whether there is more; give it more steps, with every action",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Discovery:
    """What `discover` found. It prints as a few sentences.

    Attributes:
        question: An ordinary question network, with the nodes in the order found.
        nodes: The same as a list of `Node`s, to edit or to add to.
        stopped: "complete" if nothing was left to find, "room" at `max_nodes`, or "data".
        errors: `[nodes]`. How badly the first 1, 2, ... nodes stand in for all the questions that
            were weighed: the RMSE of the best linear mix, by the model's own answers.
        exact: Whether the model is an automaton that foresaw all held-out steps.
        learner: The model as an answer network for `question`. It learns nothing more.
        missed: The observations that a simple predictor foresees better than the model, worst
            first. Each has an `observation`, a `source`, a `lag`, an `rmse` and a `model_rmse`.
            If there are any, `stopped` is not "complete".
    """

    question: Question
    nodes: tuple[Node, ...]
    stopped: Literal["complete", "room", "data"]
    errors: np.ndarray
    exact: bool
    learner: Learner
    missed: tuple[Miss, ...] = ()

    def __repr__(self) -> str:
        source = "an exact model" if self.exact else "a learned belief network"
        reason, more = REASONS[self.stopped], ""
        if self.stopped == "data" and self.missed:
            reason = "its model has no more to give, though there is more to find"
        elif self.stopped == "data" and not self.exact:
            more = " A large world with noise may also need more units."
        if self.missed:
            named = list(map(str, self.missed[:MISSES_SHOWN]))
            if rest := len(self.missed) - len(named):
                named.append(f"and it misses {printing.counted(rest, 'more observation')}")
            more = f" The model misses something in the held-out steps: {'; '.join(named)}."
        nodes = printing.counted(len(self.question), "node")
        return f"Found {nodes} from {source}. It stopped because {reason}.{more}"


def discover(
    space: Space,
    experience: Experience,
    *,
    max_nodes: int = DEFAULT_MAX_NODES,
    units: int | Sequence[int] = DEFAULT_UNITS,
    progress: Callable[[str, float], None] | None = None,
) -> Discovery:
    """Finds a question network that tells a world's states apart, from experience alone.

    It first looks for the exact states of a world without noise, and failing that learns a belief
    network. It then keeps, shortest first, each question about an observation after some actions
    whose answers are no linear mix of those already kept.

    Args:
        space: The actions and observations, which must be bits or categories.
        experience: Arrays with time on the first axis, and optionally streams on the second.
        max_nodes: The most nodes to keep.
        units: The sizes of belief network to try if there is noise, as in `belief_answer`.
        progress: Called now and then with the name of a stage and the share of it that is done.

    Returns:
        A result with the `question`, its `nodes`, why it `stopped`, its `errors` as it grew,
        whether the model was `exact`, a `learner` that answers the questions with that model, and
        what the model `missed`.

    Example:
        >>> world = jt.ring(5)
        >>> _, experience = jt.sample(world, jax.random.key(0), 5000)
        >>> found = jt.discover(world.space, experience)
        >>> found.question.names, found.stopped
        (('bit|L', 'bit|R', 'bit|L.L', 'bit|R.L', 'bit|R.R'), 'complete')
    """
    max_nodes = checks.whole("max_nodes", max_nodes, maximum=MAX_NODES)
    if not isinstance(space, Space):
        raise InputError(f"expected a Space, such as world.space, not a {type(space).__name__}")
    if space.real:
        raise InputError(
            f"discovery needs bits or categories, but {space.real[0]!r} is a real number; "
            "leave it out, or cut it into categories"
        )
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of a stage's name and the share that is done")
    hidden = dataclasses.replace(space, states=0)  # a state that is shown goes unused
    rule = belief_td(tree(hidden, 1), belief_answer(units))
    experience = _one_stream(hidden, experience)
    assert isinstance(rule, BeliefTD)
    times = np.arange(len(experience.action), dtype=np.int32)
    steps = jax.device_get(_as_symbols(rule, experience, times))

    def stage(name: str, done: float = 0.0) -> Callable[[float], None]:
        report = functools.partial(progress or (lambda name, done: None), name)
        report(done)
        return report

    exact = by_merging(rule, steps, max_nodes, stage(MERGING))
    found = exact or by_beliefs(rule, experience, steps, max_nodes, stage(LEARNING))
    stage(MERGING if exact else LEARNING, 1.0)
    kept, errors = with_one_step_nodes(found.growth, max_nodes)
    nodes = tuple(
        sequence_node(space.observations[k.observation], tuple(space.actions[a] for a in k.actions))
        for k in kept
    )
    question = linear_question(space, nodes)
    values = np.column_stack([each.values for each in kept])
    return Discovery(
        question,
        nodes,
        "room"
        if found.growth.full
        else "complete"
        if found.settled and not found.missed
        else "data",
        errors,
        exact is not None,
        FixedBelief(dataclasses.replace(rule, question=question), found.model, values),
        found.missed,
    )


_as_symbols = jax.jit(jax.vmap(BeliefTD.as_symbols, (None, 0, 0)))


def _one_stream(space: Space, given: Experience) -> Experience:
    """Checked, and with each stream after the last as an episode of its own."""
    if not isinstance(given, Experience):
        raise InputError(
            f"expected an Experience, not a {type(given).__name__}; "
            "it is the second of the two things that `sample` returns"
        )
    if is_traced(given):
        raise InputError("discover cannot run under jit or vmap: the data decides its shapes")
    lead = np.shape(given.action)
    if len(lead) not in (1, 2):
        raise InputError(f"actions must have shape (steps,) or (steps, streams), not {lead}")
    checks.whole("the number of steps", int(np.prod(lead)), minimum=FEWEST_STEPS)
    experience = jax.device_get(checked_experience(space, given, lead))
    if len(lead) == 1:
        return experience
    first = np.zeros(lead, bool) if experience.first is None else experience.first.copy()
    first[0] = True
    return jax.tree.map(
        lambda field: field.swapaxes(0, 1).reshape(-1, *field.shape[2:]),
        experience._replace(first=first),
    )
