"""What came before each held-out step, within its own episode."""

from collections.abc import Iterator, Sequence

import numpy as np

from jtdnet.discovery.graph import UNKNOWN, row_kinds

HISTORIES = 1, 2, 4, 6, 8, 12  # their lengths; longer ones hardly ever come twice


class Past:
    """Column 0 is the action. The others, from `shown`, are whole numbers or `UNKNOWN`.

    `start` is what a reset showed, which counts as one step before the episode's first.
    """

    def __init__(
        self,
        action: np.ndarray,
        shown: np.ndarray,
        first: np.ndarray,
        start: np.ndarray | None = None,
    ) -> None:
        self.action, at = action, np.union1d(0, np.flatnonzero(first))
        resets = np.full((len(at), 1 + shown.shape[1]), UNKNOWN)
        if start is not None:
            resets[:, 1:] = start[at]
        self.moments = np.insert(np.column_stack([action, shown]), at, resets, axis=0)
        times = np.arange(len(action))
        episode = np.searchsorted(at, times, "right")
        self._now, self._age = times + episode, times - at[episode - 1]

    def back(self, lag: int) -> np.ndarray:
        """For each step, its row of `moments` so many steps earlier, or else `UNKNOWN`."""
        return np.where(lag <= self._age + 1, self._now - lag, UNKNOWN)

    def earlier(self, values: np.ndarray, lag: int) -> np.ndarray:
        """Of `values`, which has one for each of `moments`."""
        rows = self.back(lag)
        return np.where(rows == UNKNOWN, UNKNOWN, values[rows])

    def histories(self, columns: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        """Each length, with a number for each step's action and the history that led to it."""
        letters, history = row_kinds(self.moments[:, columns])[1], self.action
        for done, length in zip((0, *HISTORIES), HISTORIES, strict=False):
            more = [self.earlier(letters, lag + 1) for lag in range(done, length)]
            history = row_kinds(np.column_stack([history, *more]))[1]
            yield length, history
