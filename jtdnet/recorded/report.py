"""What `fit` and `predict` return."""

from typing import Any, NamedTuple

from jtdnet.common import printing
from jtdnet.common.tuples import WithExtras
from jtdnet.recorded.scoring import Score


class _Errors(NamedTuple):
    rows: int
    nodes: tuple[str, ...]
    empirical_rmse: float
    running_mean_rmse: float
    recent_empirical_rmse: float
    recent_running_mean_rmse: float


class Report(WithExtras, _Errors):  # type: ignore[misc]
    """Empirical errors over all rows and the last tenth; and `scores` by column and horizon."""

    _extras = ("scores",)
    scores: tuple[Score, ...] = ()

    def __new__(cls, *fields: Any, scores: tuple[Score, ...] = (), **named: Any) -> "Report":
        self = super().__new__(cls, *fields, **named)
        self.scores = scores
        return self

    def __repr__(self) -> str:
        def errors(name: str, ours: float, baseline: float) -> str:
            return f"{name}: {ours:.4g}, against {baseline:.4g} for the running mean"

        return printing.lines(
            f"Report on {printing.counted(self.rows, 'row')}",
            printing.named("node", self.nodes),
            errors("empirical_rmse", self.empirical_rmse, self.running_mean_rmse),
            errors("in the last tenth", self.recent_empirical_rmse, self.recent_running_mean_rmse),
            f"scores: {len(self.scores):,}, by column and horizon" if self.scores else "",
        )
