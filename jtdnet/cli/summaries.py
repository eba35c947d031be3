"""What the commands print of a sweep or a fit."""

import sys
from typing import TYPE_CHECKING

from jtdnet.display.tables import Section, show, with_error

if TYPE_CHECKING:
    from jtdnet.recorded.learning import Report
    from jtdnet.sweeps.ranking import Ranking

MOST_SETTINGS = 10


def show_ranking(ranking: "Ranking") -> None:
    best = ranking.outcomes[:MOST_SETTINGS]
    rows = [
        [
            *(f"{v:g}" if isinstance(v, float) else v for v in outcome.labels.values()),
            with_error(outcome.mean, outcome.se, 4),
            f"{outcome.reached:,}" if outcome.reached else "not reached",
            outcome.diverged,
        ]
        for outcome in best
    ]
    keys = list(best[0].labels) if best else []
    header = [*keys, f"final {ranking.measure}", f"steps to {ranking.threshold:g}", "diverged"]
    title = f"The best {len(best)} of {len(ranking.outcomes):,} settings"
    show(Section(title, f"Mean of {ranking.seeds:,} seeds; ± is one standard error.", header, rows))
    for warning in ranking.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def show_report(report: "Report") -> None:
    rows = [
        ["network", report.empirical_rmse, report.recent_empirical_rmse],
        ["running mean", report.running_mean_rmse, report.recent_running_mean_rmse],
    ]
    rows = [[name, *(f"{value:.4g}" for value in values)] for name, *values in rows]
    notes = f"{report.rows:,} rows, {len(report.nodes):,} nodes. Each row is predicted unseen."
    show(Section("Empirical RMSE", notes, ["predictor", "all rows", "last tenth"], rows))
