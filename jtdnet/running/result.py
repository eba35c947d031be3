"""What a run returns, and how its sums become errors."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtdnet.agents.base import mean_gains
from jtdnet.chunks.types import Learned
from jtdnet.common import printing
from jtdnet.common.arrays import PyTree
from jtdnet.common.tuples import WithExtras
from jtdnet.running.bins import bin_ends
from jtdnet.running.pairing import Problem
from jtdnet.running.traced import Plan


class _Outcome(NamedTuple):
    rmse: Array | None
    node_rmse: Array | None
    empirical_rmse: Array
    step: Array
    state: PyTree
    predictions: Array | None


class Result(WithExtras, _Outcome):  # type: ignore[misc]
    """The errors of a run in each bin, and its last state.

    Attributes:
        rmse: `[bins]`, over all nodes, against the true values; None where there are none.
        node_rmse: `[bins, n]`, the same for each node.
        empirical_rmse: `[bins]`, of the one-step nodes against what happened; NaN in a bin where
            no condition held.
        step: `[bins]`, the last step of each bin, counted from this call's first.
        state: All that is needed to go on. After `run`, the learner's own is `state.learner`.
        predictions: `[steps, n]`, if asked for with `record=True`.
        why_no_truth: Why a run has no true values, or some nodes have none. Those are then NaN in
            `node_rmse`, and `rmse` covers the rest. It is read by name, and not unpacked.
        reward: `[bins]`, an agent's mean reward a step. It too is read by name.
        episode_return: `[bins]`, a bin's total reward over the episodes that began in it, or NaN.
    """

    _extras = "why_no_truth", "reward", "episode_return"
    why_no_truth: str | None = None
    reward: Array | None = None
    episode_return: Array | None = None

    def __new__(
        cls,
        rmse: Any,
        node_rmse: Any,
        empirical_rmse: Any,
        step: Any,
        state: Any,
        predictions: Any,
        *,
        why_no_truth: str | None = None,
        reward: Any = None,
        episode_return: Any = None,
    ) -> "Result":
        self = super().__new__(cls, rmse, node_rmse, empirical_rmse, step, state, predictions)
        self.why_no_truth, self.reward, self.episode_return = why_no_truth, reward, episode_return
        return self

    def __repr__(self) -> str:
        title, steps = "Result", printing.known(self.step)
        if shape := getattr(self.step, "shape", ()):
            runs = " x ".join(f"{size:,}" for size in shape[:-1])
            title += f" of {runs} runs" if runs else " of one run"
            if steps is not None and steps.size:
                title += f", to step {steps.max():,}"
            title += f", in {printing.counted(shape[-1], 'bin')}"
        others = printing.settings(self, "node_rmse", "step", "predictions")
        return printing.lines(
            title,
            "" if self.reward is None else _curve("reward", self.reward),
            _curve("rmse", self.rmse) + f" ({self.why_no_truth})" * bool(self.why_no_truth),
            _curve("empirical_rmse", self.empirical_rmse),
            f"also: {', '.join([*others, 'state'])}",
        )


def _curve(name: str, errors: Array | None) -> str:
    values = printing.known(errors)
    if values is None or not values.ndim or not values.size:
        return f"{name}: {printing.brief(errors)}"
    ends = values.reshape(-1, values.shape[-1])[:, [0, -1]].astype(float)
    first, last = ends.mean(0)
    text = f"{first:.4g} in the first bin, " * (values.shape[-1] > 1) + f"{last:.4g} in the last"
    if len(ends) > 1:
        lost = (~np.isfinite(ends[:, 1])).sum()
        spread = (
            f"{lost:,} not finite" if lost else f"{ends[:, 1].min():.4g} to {ends[:, 1].max():.4g}"
        )
        text += f" (means; at the end, {spread})"
    return f"{name}: {text}"


def result_of(plan: Plan, learned: Learned, xp: Any, problem: Problem | None = None) -> Result:
    """`xp` is NumPy on the host, where the arrays may have leading axes, and otherwise `jnp`."""
    (state, (by_column, empirical, weight), predictions), ends = learned, bin_ends(*plan[:2])
    step, held = xp.broadcast_to(ends, weight.shape), weight > 0
    with np.errstate(all="ignore"):
        # A bin in which no condition held has no error to report, and must not spoil a gradient.
        empirical_rmse = xp.where(held, xp.sqrt(empirical / xp.where(held, weight, 1)), np.nan)
        rmse = node_rmse = reward = paid = None
        lengths = np.diff(ends, prepend=0)[:, None].astype(by_column.dtype)
        mean = by_column / np.broadcast_to(lengths, by_column.shape)
        if problem is not None and problem.rewarded:
            reward, paid = mean_gains(mean, xp)
        elif mean.size:
            rmse, node_rmse = xp.sqrt(mean.mean(-1)), xp.sqrt(mean)
        if problem is not None and (known := problem.known) is not None:
            rmse = xp.sqrt(mean[..., known].mean(-1))
            node_rmse = xp.where(np.broadcast_to(known, mean.shape), node_rmse, np.nan)
    why = None if problem is None else problem.why_no_truth
    curves = rmse, node_rmse, empirical_rmse
    return Result(
        *curves, step, state, predictions, why_no_truth=why, reward=reward, episode_return=paid
    )
