"""What the off-policy experiments share: the error of a linear value function as it learns."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray
from jax import Array

import jtdnet as jt
from jtdnet.common.arrays import PyTree


def error_curves(
    learner: jt.Learner,
    state: PyTree,
    experience: jt.Experience,
    errors: Callable[[Array], Array],
    settings: list[Mapping[str, float]],
    bin: int,
) -> list[Any]:
    """For each setting, the mean error of the weights in each bin, over (seed, step).

    `experience` is `[seeds, steps]`, and `errors` gives `[seeds]` from each seed's weights.
    """
    seeds, steps = experience.action.shape
    in_bins = jax.tree.map(
        lambda x: x.swapaxes(0, 1).reshape(-1, bin, seeds, *x.shape[2:]), experience
    )

    def one_setting(experience: jt.Experience, numbers: Mapping[str, Array]) -> Array:
        def step(states: PyTree, step: jt.Experience) -> tuple[PyTree, Array]:
            states, _ = jax.vmap(learner.step, (0, 0, None))(states, step, numbers)
            return states, errors(states.weights)

        def one_bin(states: PyTree, steps: jt.Experience) -> tuple[PyTree, Array]:
            states, found = jax.lax.scan(step, states, steps)
            return states, found.mean(0)

        states = jax.vmap(lambda _: state)(np.arange(seeds))
        return jax.lax.scan(one_bin, states, experience)[1].T

    columns = {name: np.array([setting[name] for setting in settings]) for name in settings[0]}
    found = np.array(jax.jit(jax.vmap(one_setting, (None, 0)))(in_bins, columns), float)
    found[~np.isfinite(found)] = np.inf
    ends = {"step": np.arange(bin, steps + 1, bin)}
    return [xarray.DataArray(each, ends, ("seed", "step"), "rmse") for each in found]
