"""Answer networks: how the predictions are computed (equations 1, 5 and 6)."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, add_at, pytree, static, take
from jtdnet.common.checks import InputError
from jtdnet.network import features as feature_parts
from jtdnet.network.features import Feature, History, Part, Sight
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.modules import with_arrays_alone
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience, Space

OUTPUTS = ("logistic", "identity", "clipped")
LOSSES = ("squared", "cross_entropy")
GATES = ("action", "pair")
MAX_WEIGHTS = 2**27


class Answer(printing.BySettings, abc.ABC):
    """An answer network, y = u(weights, x), where x holds all of the step's inputs.

    `linear_answer` and `function_answer` make one.
    """

    @property
    def bounded(self) -> bool:
        return False

    def check(self, question: Question) -> None:
        """Raises if this answer network cannot serve the question network."""

    def weights(self, question: Question, key: Array) -> PyTree:
        weights, _, _ = self.init(question, key, jnp.int32(0))
        return weights

    @abc.abstractmethod
    def init(self, question: Question, key: Array, state: Array | None) -> tuple[PyTree, ...]:
        """The first weights, x and y. `state` is the start state, where the world shows it."""

    @abc.abstractmethod
    def encode(self, question: Question, x: PyTree, experience: Experience, y: Array) -> PyTree:
        """The next x."""

    @abc.abstractmethod
    def predict(self, weights: PyTree, x: PyTree) -> Array: ...

    @abc.abstractmethod
    def add_gradient(self, base: PyTree, weights: PyTree, x: PyTree, y: Array, d: Array) -> PyTree:
        """`base` plus the sum over nodes of d[i] times the gradient of y[i]."""


class Features(NamedTuple):
    """The input of a linear answer network."""

    vector: Array
    gate: Array
    """Which weight set answers."""
    history: Array


@pytree
class LinearAnswer(Answer):
    """y = sigma(W x), with W of shape `[n, m]`, or `[sets, n, m]` when gated."""

    features: tuple[Feature, ...] = static()
    output: str = static()
    loss: str = static()
    gate: str | None = static()
    initial_weight: float = 0.0

    @property
    def bounded(self) -> bool:
        return self.output != "identity"

    def parts(self, question: Question) -> list[Part]:
        return [feature_parts.part(f, question.space, len(question)) for f in self.features]

    def shape(self, question: Question) -> tuple[int, ...]:
        one_set = (len(question), sum(part.size for part in self.parts(question)))
        if self.gate is None:
            return one_set
        space = question.space
        sets = space.pair_count("gate='pair'") if self.gate == "pair" else len(space.actions)
        return (sets, *one_set)

    def check(self, question: Question) -> None:
        if (count := math.prod(self.shape(question))) > MAX_WEIGHTS:
            raise InputError(
                f"the network needs {count:,} weights, past the limit of {MAX_WEIGHTS:,}; "
                "use fewer nodes, features or weight sets"
            )

    def init(self, question: Question, key: Array, state: Array | None) -> tuple[PyTree, ...]:
        weights = jnp.full(self.shape(question), self.initial_weight, float)
        zero, y = jnp.int32(0), jnp.zeros(len(question))
        if "state" not in self.features:
            return weights, Features(jnp.zeros(weights.shape[-1]), zero, zero), y
        if state is None:
            raise InputError("the feature 'state' needs the start state")
        # Nothing has happened yet, so only the start state and the bias are known.
        vector = [
            jax.nn.one_hot(state, part.size)
            if name == "state"
            else jnp.full(part.size, name == "bias", float)
            for name, part in zip(self.features, self.parts(question), strict=True)
        ]
        x = Features(jnp.concatenate(vector, dtype=float), zero, zero)
        return weights, x, self.predict(weights, x)

    def look(self, space: Space, history: Array, experience: Experience, y: Array) -> Sight:
        """What the features see after this step. Takes trailing run axes."""
        sizes = [f.size(space) for f in self.features if isinstance(f, History)]
        if sizes:
            pairs = space.pair_count("history")
            older = forget(history, experience) % (max(sizes) // pairs)
            history = older * pairs + space.pair_index(experience.action, experience.observation)
        return Sight(experience, y, history)

    def weight_set(self, space: Space, experience: Experience) -> Array:
        if self.gate == "pair":
            return space.pair_index(experience.action, experience.observation)
        return experience.action if self.gate else jnp.zeros_like(experience.action)

    def encode(self, question: Question, x: Features, experience: Experience, y: Array) -> Features:
        sight = self.look(question.space, x.history, experience, y)
        vector = jnp.concatenate([part.vector(sight) for part in self.parts(question)])
        checks.shaped("the features in this state", x.vector, vector.shape)
        return Features(vector, self.weight_set(question.space, experience), sight.history)

    def sigma(self, s: Array) -> Array:
        if self.output == "logistic":
            return jax.nn.sigmoid(s)
        return jnp.clip(s, 0, 1) if self.output == "clipped" else s

    def slope(self, y: Array) -> Array:
        """The derivative of sigma, which cross-entropy cancels and clipping takes to be 1."""
        if self.output == "logistic" and self.loss == "squared":
            return y * (1 - y)
        return jnp.ones_like(y)

    def product(self, weights: Array, x: Features) -> Array:
        return (take(weights, x.gate) if self.gate else weights) @ x.vector

    def predict(self, weights: Array, x: Features) -> Array:
        return self.sigma(self.product(weights, x))

    def add_outer(self, base: Array, x: Features, d: Array) -> Array:
        change = jnp.outer(d, x.vector)
        chex.assert_equal_shape_suffix([base, change], 2)
        return add_at(base, x.gate, change) if self.gate else base + change

    def add_gradient(self, base: Array, weights: Array, x: Features, y: Array, d: Array) -> Array:
        return self.add_outer(base, x, d * self.slope(y))


class FunctionInput(NamedTuple):
    """The input of a `function_answer`."""

    action: Array
    observation: Array
    y: Array
    started: Array


@pytree
class FunctionAnswer(Answer):
    init_function: Callable[[Array], PyTree] = static()
    apply_function: Callable[[PyTree, Array, Array, Array], Array] = static()

    def check(self, question: Question) -> None:
        def first_prediction() -> Array:
            weights, x, _ = self.init(question, jax.random.key(0), None)
            return self.apply_function(weights, x.action, x.observation, x.y)

        y = jax.eval_shape(first_prediction)
        checks.shaped("the result of apply(weights, a, o, y)", y, (len(question),))

    def init(self, question: Question, key: Array, state: Array | None) -> tuple[PyTree, ...]:
        y, observation = jnp.zeros(len(question)), jnp.zeros(len(question.space.observations))
        x = FunctionInput(jnp.int32(0), observation, y, jnp.array(False))
        return self.init_function(key), x, y

    def encode(
        self, question: Question, x: PyTree, experience: Experience, y: Array
    ) -> FunctionInput:
        return FunctionInput(experience.action, experience.observation, y, jnp.array(True))

    def predict(self, weights: PyTree, x: FunctionInput) -> Array:
        # As with x = 0 in a linear network, the first step changes no weight.
        return jnp.where(
            x.started, self.apply_function(weights, x.action, x.observation, x.y), 0
        ).astype(float)

    def add_gradient(self, base: PyTree, weights: PyTree, x: PyTree, y: Array, d: Array) -> PyTree:
        (gradient,) = jax.vjp(lambda w: self.predict(w, x), weights)[1](d)
        return jax.tree.map(jnp.add, base, gradient)


def forget(memory: Array, experience: Experience) -> Array:
    """`memory`, or zeros on the first step of an episode. Takes trailing run axes."""
    if experience.first is None:
        return memory
    return jnp.where(jnp.broadcast_to(experience.first, memory.shape), 0, memory)


def linear_answer(
    features: Sequence[Feature] = ("bias", "pair", "predictions"),
    *,
    output: str = "logistic",
    loss: str = "squared",
    gate: str | None = None,
    initial_weight: float = 0.0,
) -> LinearAnswer:
    """The answer network of equations (5) and (6). The defaults are those of Experiment 3.

        y[t] = sigma(W[t] x[t])        x[t] = x(a[t-1], o[t], y[t-1])

    Args:
        features: The parts of x, in order. Each is "bias", "action", "observation", "pair" (the
            action crossed with the observation), "state", "predictions", a `History`, or a function
            `f(a, o, y)` that returns a vector.
        output: sigma, which is "logistic", "identity" or "clipped" to [0, 1].
        loss: "squared", or "cross_entropy", which drops the slope of the logistic from the update.
        gate: "action" or "pair", to keep a set of weights for each; None for one set.
        initial_weight: The first value of every weight.

    Returns:
        An `Answer`. Its weights are `[nodes, features]`, or `[sets, nodes, features]` if gated.

    Example:
        >>> answer = jt.linear_answer(["bias", "predictions"], gate="action")
        >>> learner = jt.td(jt.tree(jt.ring().space, 2), answer)
        >>> jax.eval_shape(learner.init, jax.random.key(0)).weights.shape
        (2, 6, 7)
    """
    if isinstance(features, str) or not features:
        raise InputError(f"features must be a list such as ['bias', 'pair'], not {features!r}")
    if repeated := [f for i, f in enumerate(features) if f in features[:i]]:
        raise InputError(f"the feature {repeated[0]!r} is listed twice")
    checks.position("output", output, OUTPUTS)
    checks.position("loss", loss, LOSSES)
    if gate is not None:
        checks.position("gate", gate, GATES)
    if loss == "cross_entropy" and output != "logistic":
        raise InputError("loss='cross_entropy' needs output='logistic'")
    return LinearAnswer(tuple(features), output, loss, gate, initial_weight)


def function_answer(
    init: Callable[[Array], PyTree], apply: Callable[[PyTree, Array, Array, Array], Array]
) -> Answer:
    """An answer network from any differentiable function, as in equation (1).

        y[t] = apply(weights, a[t-1], o[t], y[t-1])

    Args:
        init: `init(key) -> weights`, which may be any pytree, such as an Equinox module. Leaves
            that cannot be learned, such as functions, stand as None in a learner's weights.
        apply: Takes the weights, an action `[]`, an observation `[observations]` and the previous
            predictions `[nodes]`, and returns `[nodes]`.

    Returns:
        An `Answer`, for `td`, `monte_carlo` or `bptt`.

    Example:
        >>> answer = jt.function_answer(lambda key: jnp.zeros((2, 1)), lambda w, a, o, y: w @ o)
        >>> learner = jt.td(jt.tree(jt.ring().space, 1), answer)
        >>> jax.eval_shape(learner.init, jax.random.key(0)).weights.shape
        (2, 1)
    """
    return FunctionAnswer(*with_arrays_alone(init, apply))


def gvf_features(space: Space) -> list[str]:
    """A value may be of any size, so the default feeds no prediction back, which could blow up."""
    seen = ["action", "observation"] if space.continuous else ["pair"]
    return ["bias", *seen, *["state"] * bool(space.states)]


def checked_answer(question: Question, answer: Answer | None) -> Answer:
    if answer is None and isinstance(question, GVFQuestion):
        answer = linear_answer(gvf_features(question.space), output="identity")
    answer = linear_answer() if answer is None else answer
    if not isinstance(answer, Answer):
        raise InputError(
            "this learner needs a linear or function answer; a recurrent one needs bptt, a belief "
            "network needs belief_td, and a filter network needs least_squares_td"
        )
    answer.check(question)
    return answer


def require_linear_answer(answer: Answer, needed_by: str) -> LinearAnswer:
    if not isinstance(answer, LinearAnswer):
        raise InputError(f"{needed_by} needs a linear answer network")
    return answer
