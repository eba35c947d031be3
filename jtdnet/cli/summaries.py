"""What the commands print of a sweep or a fit."""

import sys
from typing import TYPE_CHECKING

from jtdnet.display.tables import Section, show, with_error

if TYPE_CHECKING:
    from jtdnet.recorded.report import Report
    from jtdnet.sweeps.ranking import Ranking

MOST_SETTINGS, MOST_BEATEN = 10, 5  # to print; the files have them all
CLEAR_WIN = 1.001  # rounding alone is no win, as on a constant column


def show_ranking(ranking: "Ranking") -> None:
    best = ranking.outcomes[:MOST_SETTINGS]
    timed = [] if ranking.threshold is None else [f"steps to {ranking.threshold:g}"]
    rows = [
        [
            *(f"{v:g}" if isinstance(v, float) else v for v in outcome.labels.values()),
            with_error(outcome.mean, outcome.se, 4),
            *[f"{outcome.reached:,}" if outcome.reached else "not reached"] * len(timed),
            outcome.diverged,
        ]
        for outcome in best
    ]
    keys = list(best[0].labels) if best else []
    header = [*keys, f"final {ranking.measure}", *timed, "diverged"]
    title = f"The best {len(best)} of {len(ranking.outcomes):,} settings"
    show(Section(title, f"{ranking.averaged()}; ± is one standard error.", header, rows))
    for warning in ranking.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def show_report(report: "Report") -> None:
    rows, beaten = [], []
    for score in report.scores:
        baselines = {"persistence": score.persistence_rmse, "running mean": score.running_mean_rmse}
        errors = [f"{e:.4g}" if e == e else "-" for e in (score.rmse, *baselines.values())]
        better = min(baselines, key=baselines.__getitem__)
        lost = score.rmse > CLEAR_WIN * baselines[better] + 1e-12
        verdict = (
            f"{better} wins" if lost else "" if errors[0] != "-" else "not settled by this log"
        )
        rows.append([score.name, score.horizon, *errors, verdict])
        beaten += [f"{score.name} ({score.horizon})"] * lost
    notes = f"{report.rows:,} rows, {len(report.nodes):,} nodes. Each row is predicted unseen."
    header = ["column", "horizon", "network", "persistence", "running mean", ""]
    show(Section("RMSE against what followed", notes, header, rows))
    if beaten:
        more = f" and {len(beaten) - MOST_BEATEN:,} more" * (len(beaten) > MOST_BEATEN)
        print(f"A baseline beats the network on {', '.join(beaten[:MOST_BEATEN])}{more}.")
