"""A filter network with a belief network beside it, for chances among real observations.

Both learn from every step. The belief's predictions are one more of the filter's guesses, so least
squares gives them the share that they earn. `least_squares_td` builds the filter alone where no
node is a chance.
"""

from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import pytree
from jtdnet.common.checks import InputError
from jtdnet.learners.belief.rule import DEFAULT_ALPHA, DEFAULT_STORE, BeliefState, BeliefTD
from jtdnet.learners.least_squares.rule import (
    DEFAULT_MEMORY,
    SHORTEST_MEMORY,
    Advice,
    LeastSquaresState,
    LeastSquaresTD,
    fits,
)
from jtdnet.learners.least_squares.solving import kinds_of
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, checked
from jtdnet.learners.parts.episodes import unless_terminal
from jtdnet.network.filters import FilterAnswer, filter_answer
from jtdnet.network.questions import Question, require_linear
from jtdnet.network.roots import roots_of
from jtdnet.network.space import Experience


@pytree
class Mixture(Learner):
    filter: LeastSquaresTD
    belief: BeliefTD

    def __repr__(self) -> str:
        return repr(self.filter)

    @property
    def question(self) -> Question:  # type: ignore[override]
        return self.filter.question

    @property
    def answer(self) -> FilterAnswer:
        return self.filter.answer

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return self.filter.hyperparameters

    @property
    def passes(self) -> float:
        return 2 * self.belief.passes  # most of the state is the belief's

    def init(self, key: Array, start_state: Array | None = None) -> LeastSquaresState:
        return _as_one_state(self.filter.init(key), self.belief.init(key))

    @checked
    def step(
        self, state: LeastSquaresState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LeastSquaresState, Info]:
        alpha, belief = (
            hyperparameters["alpha"],
            state.belief._replace(weights=state.weights.belief),
        )
        belief, info = self.belief.step(belief, experience, {"alpha": alpha * DEFAULT_ALPHA})
        z = self.question.target(experience.observation, unless_terminal(belief.y, experience))
        advice = Advice(before=z - info.error, after=info.prediction)
        state, info = self.filter.advised_step(state, experience, alpha, advice)
        return _as_one_state(state, belief), info


def _as_one_state(state: LeastSquaresState, belief: BeliefState) -> LeastSquaresState:
    """All weights go under `weights`, where users and stored models look for them."""
    weights = state.weights._replace(belief=belief.weights)
    return state._replace(weights=weights, belief=belief._replace(weights=None))  # type: ignore[arg-type]


def least_squares_td(
    question: Question, answer: FilterAnswer | None = None, *, memory: int = DEFAULT_MEMORY
) -> Learner:
    """Least-squares TD, with no step size. The default for real observations.

    It starts as persistence, and its results do not depend on a column's scale or offset. Beside
    real columns, the chances of bits and categories stay within [0, 1].

    Args:
        question: A linear question network, with fixed weights and without options.
        answer: A `filter_answer`; the default one if None.
        memory: About how many of the latest steps the fit rests on.

    Returns:
        A `Learner` that optionally takes `alpha`: how far the weights move towards each new
        solution, from 0, which learns nothing, to the default of 1.

    Example:
        >>> ramp = jt.Experience(np.zeros(2000, int), 500 + np.arange(2000.0)[:, None])
        >>> learner = jt.least_squares_td(jt.chain(jt.Space(["wait"], ["x"], real=["x"]), 1))
        >>> round(float(jt.replay(learner, ramp, record=True).predictions[-1, 0]))
        2500
    """
    linear = require_linear(question, "least_squares_td")
    answer, space = filter_answer() if answer is None else answer, question.space
    if not isinstance(answer, FilterAnswer):
        raise InputError("least_squares_td needs a filter answer network")
    if not fits(question):
        raise InputError(
            f"{len(space.observations):,} observations and {len(question):,} nodes are past the "
            "limit of least squares; use a linear answer network"
        )
    roots = roots_of(linear, "least_squares_td")
    belief = answer.belief if any(roots.chances) else None
    if belief:
        belief.check(question)
    memory = checks.whole("memory", memory, minimum=SHORTEST_MEMORY)
    kinds, looping = kinds_of(linear, roots), bool(roots.discounts.any())
    rule = LeastSquaresTD(linear, answer, roots, kinds, looping, memory, bool(belief))
    return Mixture(rule, BeliefTD(linear, belief, DEFAULT_STORE)) if belief else rule
