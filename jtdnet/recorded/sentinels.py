"""Noticing a value such as -9999 that a logger writes for "no reading"."""

from collections import Counter

import numpy as np

KEPT = 3  # of the lowest values and of the highest, so that both ends can hold a marker
FAR = 2  # times the range of the other values
LEAST_NEGATIVE, COMMON_ZEROS = -9, 0.1  # a smaller dip, or so many zeros, may well be readings


class Extremes:
    def __init__(self) -> None:
        self.counts: Counter[float] = Counter()
        self.total = 0

    def add(self, values: np.ndarray) -> None:
        found, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        ends = sorted({*range(len(found))[:KEPT], *range(len(found))[-KEPT:]})
        self.counts.update(dict(zip(found[ends].tolist(), counts[ends].tolist(), strict=True)))
        self.total += int(counts.sum())
        for middle in sorted(self.counts)[KEPT:-KEPT]:
            del self.counts[middle]

    def suspects(self) -> list[tuple[float, int]]:
        """Each repeated value that lies far from all others, with its count."""
        if len(values := sorted(self.counts)) < 2 * KEPT:
            return []
        (lowest, low, *_, high, highest), found = values, []
        for value, gap in (lowest, low - lowest), (highest, highest - high):
            alone_below_0 = value <= LEAST_NEGATIVE and value % 1 == 0 and low >= 0
            idle = value == 0 and self.counts[value] > COMMON_ZEROS * self.total
            if self.counts[value] > 1 and (gap > FAR * (high - low) or alone_below_0) and not idle:
                found.append((value, self.counts[value]))
        return found
