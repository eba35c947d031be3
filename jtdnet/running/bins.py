"""Joining the sums of successive chunks into bins, and those into error curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtdnet.agents.base import GAINS, mean_gains
from jtdnet.chunks.streams import DIVERGED

MEASURES = ("rmse", "empirical_rmse", "mean_node_rmse", "one_step_rmse")
LONGEST_SUM = 1024  # steps; a longer sum in float32 would lose digits


def bin_ends(steps: int, bin: int) -> np.ndarray:
    return np.minimum(np.arange(bin, steps + bin, bin), steps)


def row_ends(done: int, count: int, bin: int) -> np.ndarray:
    """Where a chunk's rows of sums end: with each bin, and before they get too long."""
    within = np.arange(done - done % bin + bin, done + count, bin)
    return np.union1d(within, done + bin_ends(count, LONGEST_SUM))


def add_to_bins(totals: np.ndarray, sums: np.ndarray, ends: np.ndarray, bin: int) -> None:
    """Adds each row of `sums[..., rows, :]` to the bin of `totals` in which it ends."""
    bins = (ends - 1) // bin
    firsts = np.flatnonzero(np.diff(bins, prepend=-1))
    with np.errstate(all="ignore"):  # a run may have diverged
        totals[..., bins[firsts], :] += np.add.reduceat(sums, firsts, -2, totals.dtype)


class Curves(NamedTuple):
    """NaN marks a bin with no value (yet), and infinity every bin from a run's divergence on."""

    steps_done: int
    values: np.ndarray
    """`[measures, runs, bins]`. For an agent, the `GAINS` come after the `MEASURES`."""
    open_bin: np.ndarray
    """`[runs, n + 2]`: the sums of the bin in progress, or of a last bin that is short."""

    @classmethod
    def empty(cls, runs: int, steps: int, bin: int, rewarded: bool = False) -> "Curves":
        measures = len(MEASURES) + len(GAINS) * rewarded
        values = np.full((measures, runs, len(bin_ends(steps, bin))), np.nan)
        return cls(0, values, np.zeros((runs, 1)))

    def with_room_for(self, steps: int, bin: int) -> "Curves":
        """As the start of a run of `steps`, which is no shorter. A short last bin opens again."""
        if self.steps_done == steps:
            return self
        values = np.full((*self.values.shape[:2], len(bin_ends(steps, bin))), np.nan)
        whole = self.steps_done // bin
        values[..., :whole] = self.values[..., :whole]
        return self._replace(values=values)

    def extended(
        self, sums: np.ndarray, ends: np.ndarray, steps: int, bin: int, scored: Sequence[int]
    ) -> "Curves":
        """These curves after one more chunk of their `steps`. `values` is filled in place."""
        runs, done, first = len(self.open_bin), int(ends[-1]), self.steps_done // bin
        last = self.values.shape[-1] if done == steps else done // bin
        rows = np.zeros((runs, last - first + 1, sums.shape[-1]))
        rows[:, 0] = self.open_bin
        add_to_bins(rows, sums[:runs], ends - first * bin, bin)
        ends = np.minimum(bin * np.arange(first, last + 1), steps)
        closed = rows[:, : last - first]
        with np.errstate(all="ignore"):
            mean = closed[..., :-2] / np.diff(ends)[:, None]
            if rewarded := len(self.values) > len(MEASURES):
                self.values[len(MEASURES) :, :, first:last] = mean_gains(mean, np)
            if not (exact := mean.shape[-1] > 0 and not rewarded):
                mean, scored = np.full((*closed.shape[:2], 1), np.nan), [0]
            one_step = np.sqrt(mean[..., list(scored)].mean(-1))
            empirical = np.sqrt(closed[..., -2] / closed[..., -1])
            new = np.stack([np.sqrt(mean.mean(-1)), empirical, np.sqrt(mean).mean(-1), one_step])
        lost = ~np.isfinite(closed).all(-1) | (new > DIVERGED).any(0)
        if first:
            lost |= np.isinf(self.values[1, :, first - 1])[:, None]
        applies = np.array([exact, True, exact, exact])[:, None, None]
        lost = np.logical_or.accumulate(lost, -1) & applies
        self.values[: len(MEASURES), :, first:last] = np.where(lost, np.inf, new)
        return Curves(done, self.values, rows[:, done // bin - first])
