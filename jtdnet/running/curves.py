"""Error curves built on the host from the sums of successive calls, which may split a bin."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtdnet.chunks.types import Sums
from jtdnet.running.advance import bin_ends

MEASURES = ("rmse", "empirical_rmse", "mean_node_rmse", "one_step_rmse")
DIVERGED = 1e6


class Curves(NamedTuple):
    """NaN marks a bin with no value (yet), and infinity every bin from a run's divergence on."""

    steps_done: int
    values: np.ndarray
    """`[measures, runs, bins]`."""
    open_bin: np.ndarray
    """`[runs, n + 2]`: the sums of the bin in progress."""

    @classmethod
    def empty(cls, runs: int, steps: int, bin: int) -> "Curves":
        values = np.full((len(MEASURES), runs, len(bin_ends(steps, bin))), np.nan)
        return cls(0, values, np.zeros((runs, 1)))

    def extended(
        self, sums: Sums, added: int, steps: int, bin: int, scored: Sequence[int]
    ) -> "Curves":
        """These curves after `added` more of their `steps`. `values` is filled in place."""
        runs, done = len(self.open_bin), self.steps_done + added
        rows = np.concatenate([np.atleast_3d(np.asarray(s, float))[:runs] for s in sums], -1)
        rows[:, 0] += self.open_bin
        first, last = (
            self.steps_done // bin,
            self.values.shape[-1] if done == steps else done // bin,
        )
        ends = np.minimum(bin * np.arange(first, last + 1), steps)
        closed = rows[:, : last - first]
        with np.errstate(all="ignore"):
            mean = closed[..., :-2] / np.diff(ends)[:, None]
            if not (exact := mean.shape[-1] > 0):
                mean, scored = np.full((*closed.shape[:2], 1), np.nan), [0]
            one_step = np.sqrt(mean[..., list(scored)].mean(-1))
            empirical = np.sqrt(closed[..., -2] / closed[..., -1])
            new = np.stack([np.sqrt(mean.mean(-1)), empirical, np.sqrt(mean).mean(-1), one_step])
        lost = ~np.isfinite(closed).all(-1) | (new > DIVERGED).any(0)
        if first:
            lost |= np.isinf(self.values[1, :, first - 1])[:, None]
        applies = np.array([exact, True, exact, exact])[:, None, None]
        lost = np.logical_or.accumulate(lost, -1) & applies
        self.values[..., first:last] = np.where(lost, np.inf, new)
        return Curves(done, self.values, rows[:, last - first])
