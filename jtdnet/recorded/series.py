"""One learner for several series: each has its own state, and all share what is learned."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, on_host, put, pytree, static, take
from jtdnet.learners.belief.rule import BeliefTD
from jtdnet.learners.least_squares.rule import LeastSquaresState
from jtdnet.learners.mixture import Mixture
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience

LEARNED = {"weights", "optimizer", "w", "training", "fit", "sums"}
NOT_LEARNED = {"habits", "traces"}  # though they lie within those: a column's scale, and traces
FEWEST_PLACES = 4  # they double from here, so that another series seldom compiles again
SHORT_STORE = 2048  # steps that a belief network keeps of each series, since a step copies them
MOST_NUMBERS = 2**27


def shared_parts(state: PyTree) -> PyTree:
    """For each array of a learner's state, whether it is learned rather than one series' own."""

    def is_shared(path: Any, _: Any) -> bool:
        names = [getattr(key, "name", None) for key in path]
        if "cycle" in names or (names == ["steps"] and isinstance(state, LeastSquaresState)):
            return True
        return bool(LEARNED.intersection(names)) and NOT_LEARNED.isdisjoint(names)

    return jax.tree.map_with_path(is_shared, state)


@pytree
class BySeries(Learner):
    """Its state is the learner's, with a first axis on each own array. `state` names the series."""

    learner: Learner
    places: int = static()

    @property
    def question(self) -> Question:  # type: ignore[override]
        return self.learner.question

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return self.learner.hyperparameters

    @property
    def passes(self) -> float:
        return self.learner.passes / self.places

    def init(self, key: Array, start_state: Array | None = None) -> PyTree:
        def for_each(shared: bool, leaf: Array) -> Array:
            return leaf if shared else jnp.broadcast_to(leaf, (self.places, *jnp.shape(leaf)))

        state = self.learner.init(key)
        state = jax.tree.map(for_each, shared_parts(state), state)
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(state))
        checks.whole("the numbers in the states of all series", size, maximum=MOST_NUMBERS)
        return state

    def step(
        self, state: PyTree, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[PyTree, Info]:
        parts, at = shared_parts(state), experience.state
        assert at is not None
        own = jax.tree.map(lambda shared, x: x if shared else take(x, at), parts, state)
        own, info = self.learner.step(own, experience._replace(state=None), hyperparameters)
        state = jax.tree.map(lambda one, x, new: new if one else put(x, at, new), parts, state, own)
        return state, info


def places_for(series: int) -> int:
    return max(FEWEST_PLACES, 1 << (series - 1).bit_length())


def for_series(learner: Learner, series: int) -> Learner:
    def shorter(rule: BeliefTD) -> BeliefTD:
        return dataclasses.replace(rule, memory=min(rule.memory, SHORT_STORE))

    if not series:
        return learner
    if isinstance(learner, Mixture):
        learner = dataclasses.replace(learner, belief=shorter(learner.belief))
    return BySeries(
        shorter(learner) if isinstance(learner, BeliefTD) else learner, places_for(series)
    )


def with_room(state: PyTree, fresh: PyTree) -> PyTree:
    """`state`, and then the further places of `fresh`."""
    return on_host(
        lambda x, new: x if x.shape == new.shape else np.concatenate([x, new[len(x) :]]),
        state,
        fresh,
    )
