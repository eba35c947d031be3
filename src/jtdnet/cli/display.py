"""Tables on the terminal. Users' text is never read as markup."""

import sys
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from jtdnet.experiments.common import Section, with_error

if TYPE_CHECKING:
    from jtdnet.recorded.learning import Report
    from jtdnet.sweeps.ranking import Ranking

MOST_SETTINGS = 10


def show(section: Section) -> None:
    # In a pipe there is no width to fit, and a cut cell would lose digits.
    console = Console(markup=False, emoji=False, highlight=False)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in section.header:
        table.add_column(name, justify="right", overflow="fold")
    for row in section.rows:
        table.add_row(*map(str, row))
    console.print(section.title, style="bold")
    console.print(section.notes)
    if not console.is_terminal:
        console.width = 1000
    console.print(table)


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
