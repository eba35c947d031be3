"""What every rule does at an episode's ends and at gaps.

- Where an episode begins unseen, y and c are 0 (`forget`): nothing is learned from its first step.
- Where the observation from its reset is seen, the network first predicts from that (`begun`).
- After a true end, every later observation is worth 0, and so y~ is 0 (`unless_terminal`).
  The next step begins an episode, marked or not (`base.checked`).
- After any other end, y~ stands for the rest of the episode, as it does at every step.
- A node whose target was not seen has c = 0 (`held`).
"""

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common.arrays import PyTree, select
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Hyperparameters, Learner, LearnerState
from jtdnet.learners.parts.off_policy import condition
from jtdnet.network.answers import Answer
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience


def unless_terminal(y_tilde: Array, experience: Experience) -> Array:
    if experience.terminal is None:
        return y_tilde
    return jnp.where(jnp.broadcast_to(experience.terminal, y_tilde.shape), 0, y_tilde)


def held(question: Question, experience: Experience, y: Array) -> Array:
    """c, which is 0 on an episode's unseen first step and where a target was not seen."""
    return unless_idle(condition(question, experience, y), question, experience)


def unless_idle(c: Array, question: Question, experience: Experience) -> Array:
    idle = idle_nodes(question, experience)
    return c if idle is None else jnp.where(idle, 0, c)


def idle_nodes(question: Question, experience: Experience) -> Array | None:
    """Those that learn nothing from this step; None for experience without episodes or gaps."""
    if experience.missing is None:
        return None if experience.first is None else jnp.full(len(question), experience.first)
    unseen = question.reads(experience.missing)
    if experience.terminal is not None:  # where it is worth 0 to the nodes that look further ahead
        further = question.reads(jnp.zeros_like(experience.missing), predictions=True)
        unseen &= ~(experience.terminal & further)
    return unseen if experience.first is None else unseen | experience.first


def split_reset(experience: Experience) -> tuple[Array, Experience, Experience]:
    """Whether a reset is seen before this step; the reset as a step of its own; and the rest.

    No action leads to a reset, so the features are given the first.
    """
    if experience.start is None or experience.state is not None:
        raise InputError("the observation from a reset cannot be used with a shown state")
    seen = ~jnp.isnan(experience.start[0])
    observation = jnp.nan_to_num(experience.start)
    reset = Experience(jnp.zeros_like(experience.action), observation, first=jnp.ones_like(seen))
    first = None if experience.first is None else experience.first & ~seen
    return seen, reset, experience._replace(first=first, start=None)


def predictions_from_reset(
    learner: Learner, state: PyTree, start: Array, numbers: Hyperparameters
) -> Array:
    """y once a reset's observation is seen. Every rule reports it, as z minus its next error.

    So this takes a step that is thrown away, to a true end at which z is known.
    """
    lead, nothing = learner.stream_shape, jnp.zeros_like(start)
    action, true = jnp.zeros(lead, jnp.int32), jnp.ones(lead, bool)
    marks = true, action - 1, jnp.ones(lead)
    step = Experience(action, nothing, None, *marks, terminal=true, start=start)
    still = {name: 0.0 for name in learner.step_sizes if name in numbers}
    _, info = learner.step(state, step, {**numbers, **still})
    z = learner.question.target(nothing.T, jnp.zeros_like(info.error).T).T
    return z - info.error


def predictions_now(
    learner: Learner,
    state: PyTree,
    y: Array,
    first: Array | None,
    start: Array | None,
    numbers: Hyperparameters,
) -> Array:
    """Those about the coming step. The last episode's `y` is of no use to the next."""
    if first is None:
        return y
    first = jnp.asarray(first)[..., None]
    if start is None:
        return jnp.where(first, 0, y)

    def at_reset() -> Array:
        return jnp.where(first, predictions_from_reset(learner, state, start, numbers), y)

    return jax.lax.cond(first.any(), at_reset, lambda: y)


def begun(
    question: Question,
    answer: Answer,
    state: LearnerState,
    experience: Experience,
    no_traces: PyTree = None,
) -> tuple[LearnerState, Experience]:
    """The state once it has seen the reset that comes before this step, if one does."""
    if experience.start is None:
        return state, experience
    seen, reset, rest = split_reset(experience)
    x = answer.encode(question, state.x, reset, jnp.zeros_like(state.y))
    memory = jax.tree.map(jnp.zeros_like, state.memory) if no_traces is None else no_traces
    fresh = x, answer.predict(state.weights, x), memory
    x, y, memory = select(seen, fresh, (state.x, state.y, state.memory))
    return state._replace(x=x, y=y, memory=memory), rest
