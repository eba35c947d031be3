"""Answer networks as recurrent cells, for backpropagation through time."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, one_hot, pytree, select, static
from jtdnet.common.checks import InputError
from jtdnet.network.answers import MAX_WEIGHTS, Answer, LinearAnswer, forget, linear_answer
from jtdnet.network.features import Feature
from jtdnet.network.modules import with_arrays_alone
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience

INPUT_SCALE = 0.5  # of the first input weights: a one-hot input then saturates no gate


class Output(NamedTuple):
    y: Array
    s: Array
    """What the gradient is taken of: y before its output function."""
    slope: Array


class Cell(printing.BySettings, abc.ABC):
    answer: Answer

    @property
    def bounded(self) -> bool:
        return self.answer.bounded

    @abc.abstractmethod
    def check(self, question: Question) -> None: ...

    @abc.abstractmethod
    def weights(self, question: Question, key: Array) -> PyTree: ...

    @abc.abstractmethod
    def start(self, question: Question) -> PyTree:
        """The hidden state before the first step."""

    @abc.abstractmethod
    def advance(
        self, question: Question, weights: PyTree, hidden: PyTree, experience: Experience
    ) -> PyTree: ...

    @abc.abstractmethod
    def read(self, weights: PyTree, hidden: PyTree) -> Output: ...


@pytree
class PredictionCell(Cell):
    """The predictions are the state (Schlegel et al., 2021)."""

    answer: Answer

    def __repr__(self) -> str:
        return repr(self.answer)

    def check(self, question: Question) -> None:
        self.answer.check(question)

    def weights(self, question: Question, key: Array) -> PyTree:
        return self.answer.weights(question, key)

    def start(self, question: Question) -> PyTree:
        _, x, y = self.answer.init(question, jax.random.key(0), jnp.int32(0))
        return jax.tree.map(jnp.zeros_like, (x, y))

    def advance(
        self, question: Question, weights: PyTree, hidden: PyTree, experience: Experience
    ) -> PyTree:
        x, y = hidden
        x = self.answer.encode(question, x, experience, forget(y, experience))
        return x, self.answer.predict(weights, x)

    def read(self, weights: PyTree, hidden: PyTree) -> Output:
        x, y = hidden
        if isinstance(self.answer, LinearAnswer):
            return Output(y, self.answer.product(weights, x), self.answer.slope(y))
        return Output(y, y, jnp.ones_like(y))


@pytree
class FunctionCell(Cell):
    """The user's own cell. Its hidden state here is theirs, and the predictions read from it."""

    init_function: Callable[[Array], PyTree] = static()
    apply_function: Callable[..., tuple[PyTree, Array]] = static()
    first_hidden: PyTree

    def __repr__(self) -> str:
        return "FunctionCell()"

    @property
    def bounded(self) -> bool:
        return False

    def check(self, question: Question) -> None:
        def one_step(key: Array) -> tuple[PyTree, PyTree]:
            h, _ = self.start(question)
            seen = jnp.int32(0), jnp.zeros(len(question.space.observations))
            return h, self.apply_function(self.init_function(key), h, *seen)

        before, result = jax.eval_shape(one_step, jax.random.key(0))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError("apply(weights, h, a, o) must return the next h, and y")
        checks.shaped("the y from apply(weights, h, a, o)", result[1], (len(question),))
        before, after = (jax.tree.map(lambda x: list(x.shape), h) for h in (before, result[0]))
        if before != after:
            raise InputError(f"`hidden` has the shapes {before}, but apply returns an h of {after}")

    def weights(self, question: Question, key: Array) -> PyTree:
        return self.init_function(key)

    def start(self, question: Question) -> PyTree:
        return jax.tree.map(jnp.asarray, self.first_hidden), jnp.zeros(len(question))

    def advance(
        self, question: Question, weights: PyTree, hidden: PyTree, experience: Experience
    ) -> PyTree:
        h, _ = hidden
        if experience.first is not None:
            h = select(experience.first, self.start(question)[0], h)
        h_next, y = self.apply_function(weights, h, experience.action, experience.observation)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), h_next, h), y.astype(float)

    def read(self, weights: PyTree, hidden: PyTree) -> Output:
        _, y = hidden
        return Output(y, y, jnp.ones_like(y))


def recurrent_answer(
    init: Callable[[Array], PyTree], apply: Callable[..., tuple[PyTree, Array]], hidden: PyTree
) -> Cell:
    """An answer network from your own recurrent cell, such as one in Flax or Equinox.

        h[t], y[t] = apply(weights, h[t-1], a[t-1], o[t])

    Args:
        init: `init(key) -> weights`, as for `function_answer`.
        apply: Takes the weights, the hidden state, an action `[]` and an observation
            `[observations]`. Returns the next hidden state, and the predictions `[nodes]`.
        hidden: The hidden state with which each episode begins: any pytree of arrays.

    Returns:
        An answer network for `bptt`.

    Example:
        >>> def apply(w, h, a, o):
        ...     h = jnp.tanh(w["in"] @ o + w["again"] @ h)
        ...     return h, jax.nn.sigmoid(w["out"] @ h)
        >>> shapes = {"in": (4, 1), "again": (4, 4), "out": (2, 4)}
        >>> init = lambda key: {name: jax.random.normal(key, s) for name, s in shapes.items()}
        >>> answer = jt.recurrent_answer(init, apply, jnp.zeros(4))
        >>> list(jt.bptt(jt.tree(jt.ring().space, 1), answer).hyperparameters)
        ['alpha', 'lam']
    """
    return FunctionCell(*with_arrays_alone(init, apply), hidden)


@pytree
class GRU(Cell):
    """A free hidden state, with the predictions read from it (Makino, 2009)."""

    units: int = static()
    gated: bool = static()
    answer: LinearAnswer
    """Supplies the input features, the output function and the loss."""

    def __repr__(self) -> str:
        shown = printing.settings(self.answer, "features", "output", "loss")
        gate = ", gate='action'" * self.gated
        return f"GRU(units={self.units}, {', '.join(shown)}{gate})"

    def _shapes(self, question: Question) -> dict[str, tuple[int, ...]]:
        sets = len(question.space.actions) if self.gated else 1
        return {
            "input": (self.answer.shape(question)[-1], 3 * self.units),
            "recurrent": (sets * self.units, 3 * self.units),
            "output": (self.units, len(question)),
        }

    def check(self, question: Question) -> None:
        if sum(rows * columns for rows, columns in self._shapes(question).values()) > MAX_WEIGHTS:
            raise InputError(f"the GRU is past the limit of {MAX_WEIGHTS:,} weights")

    def weights(self, question: Question, key: Array) -> PyTree:
        shapes, (input_key, recurrent_key) = self._shapes(question), jax.random.split(key)
        return {
            "input": INPUT_SCALE * jax.random.normal(input_key, shapes["input"]),
            "recurrent": jax.random.normal(recurrent_key, shapes["recurrent"]) / self.units**0.5,
            "output": jnp.zeros(shapes["output"]),
            "output_bias": jnp.zeros(len(question)),
        }

    def start(self, question: Question) -> PyTree:
        return jnp.zeros(self.units), jnp.int32(0)

    def advance(
        self, question: Question, weights: PyTree, hidden: PyTree, experience: Experience
    ) -> PyTree:
        h, history = hidden
        h = forget(h, experience)
        sight = self.answer.look(question.space, history, experience, jnp.zeros(len(question)))
        x = jnp.concatenate([part.vector(sight) for part in self.answer.parts(question)])
        routed = h
        if self.gated:
            routed = jnp.outer(one_hot(experience.action, len(question.space.actions)), h).ravel()
        x_reset, x_update, x_new = jnp.split(x @ weights["input"], 3)
        h_reset, h_update, h_new = jnp.split(routed @ weights["recurrent"], 3)
        reset, update = jax.nn.sigmoid(x_reset + h_reset), jax.nn.sigmoid(x_update + h_update)
        return h + update * (jnp.tanh(x_new + reset * h_new) - h), sight.history

    def read(self, weights: PyTree, hidden: PyTree) -> Output:
        h, _ = hidden
        s = h @ weights["output"] + weights["output_bias"]
        y = self.answer.sigma(s)
        return Output(y, s, self.answer.slope(y))


def gru_answer(
    units: int = 64,
    features: Sequence[Feature] = ("pair",),
    *,
    output: str = "logistic",
    loss: str | None = None,
    gate: str | None = None,
) -> GRU:
    """A free hidden state h, with the predictions read from it (Makino, 2009).

        h[t] = GRU(h[t-1], x[t])        y[t] = sigma(W h[t] + b)

    Args:
        units: The size of h.
        features: The parts of x, as for `linear_answer` but without "predictions".
        output: sigma, which is "logistic", "identity" or "clipped".
        loss: "cross_entropy", the default if the output is logistic, or else "squared".
        gate: "action", to keep recurrent weights for each action, or None.

    Returns:
        An answer network for `bptt`.
    """
    if "predictions" in features:
        raise InputError("a GRU has its own state, so it does not take the feature 'predictions'")
    if gate is not None:
        checks.position("gate for a GRU", gate, ["action"])
    loss = loss or ("cross_entropy" if output == "logistic" else "squared")
    head = linear_answer(features, output=output, loss=loss)
    return GRU(checks.whole("units", units), gate is not None, head)
