"""What the commands print of a sweep or a fit."""

import math
import sys
from typing import TYPE_CHECKING

from jtdnet.display.tables import Section, show, with_error

if TYPE_CHECKING:
    from jtdnet.recorded.report import Report
    from jtdnet.sweeps.api import Findings
    from jtdnet.sweeps.comparison import Comparison
    from jtdnet.sweeps.ranking import Ranking

MOST_SETTINGS, MOST_METHODS, MOST_BEATEN = 10, 30, 5  # to print; the files have them all
CLEAR_WIN = 1.001  # rounding alone is no win, as on a constant column


def show_findings(findings: "Findings") -> None:
    show(_settings(findings.ranking))
    if findings.comparison:
        show(_methods(findings.ranking, findings.comparison))
    for warning in findings.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _settings(ranking: "Ranking") -> Section:
    from jtdnet.sweeps.reporting import text

    best, scored = ranking.outcomes[:MOST_SETTINGS], ranking.scored()
    timed = [] if ranking.threshold is None else [f"steps to {ranking.threshold:g}"]
    rows = [
        [
            *map(text, outcome.labels.values()),
            with_error(outcome.mean, outcome.se, 4),
            *[f"{outcome.reached:,}" if outcome.reached else "not reached"] * len(timed),
            outcome.diverged,
        ]
        for outcome in best
    ]
    keys = list(best[0].labels) if best else []
    header = [*keys, f"{'mean' if ranking.share else 'final'} {ranking.measure}", *timed]
    notes = ranking.averaged() + " ± one standard error" * any(each.runs > 1 for each in best) + "."
    if more := len(ranking.outcomes) - len(best):
        notes += f" Best first; summary.csv has {more:,} more."
    return Section(scored[0].upper() + scored[1:], notes, [*header, "diverged"], rows)


def _methods(ranking: "Ranking", comparison: "Comparison") -> Section:
    from jtdnet.common.printing import counted
    from jtdnet.sweeps.reporting import text
    from jtdnet.sweeps.results import cost

    design, rows = comparison.design, []
    baseline = design.names[design.baseline]
    for entry in comparison.entries[:MOST_METHODS]:
        low, high = sorted(cost(end, ranking.measure) for end in entry.difference[1:])
        verdict = "better" if high < 0 else "worse" if low > 0 else "unclear" if low <= high else ""
        verdict = f"{entry.diverged:,} diverged" if entry.diverged else verdict
        difference = _with_interval(*entry.difference, sign="+")
        if entry.method == baseline:
            difference, verdict = "", verdict if entry.diverged else "baseline"
        task, tuned = ([text(entry.labels[k]) for k in ks] for ks in (design.task, design.tuned))
        rows.append(
            [*task, entry.method, *tuned, _with_interval(*entry.score), difference, verdict]
        )
    notes = f"Reported on {counted(comparison.runs, 'seed')}"
    if design.tuning_seeds:
        notes = f"Tuned on {counted(design.tuning_seeds, 'seed')} and reported on "
        notes += counted(comparison.runs, "other")
    notes += ", with 95% intervals" * (comparison.runs > 1) + ". Differences are paired by seed."
    if more := len(comparison.entries) - len(rows):
        notes += f" methods.csv has {more:,} more."
    header = [*design.task, "method", *design.tuned, ranking.measure, "difference", ""]
    return Section("Methods", notes, header, rows)


def _with_interval(mean: float, low: float, high: float, sign: str = "") -> str:
    if not math.isfinite(mean):
        return "-"
    # Two digits of the interval's width, and none that it does not support.
    digits = min(7, max(0, 1 - math.floor(math.log10(high - low)))) if high > low else 4
    mean_text, *ends = (f"{value:{sign}.{digits}f}" for value in (mean, low, high))
    return mean_text if math.isnan(low) else f"{mean_text} [{', '.join(ends)}]"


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
        horizon = "2+ steps ahead" if score.horizon == "further" else score.horizon
        rows.append([score.name, horizon, *errors, verdict])
        beaten += [f"{score.name} ({horizon})"] * lost
    notes = f"{report.rows:,} rows, {len(report.nodes):,} nodes. Scored before learning."
    header = ["column", "horizon", "network", "persistence", "running mean", ""]
    show(Section("RMSE against what followed", notes, header, rows))
    if beaten:
        more = f" and {len(beaten) - MOST_BEATEN:,} more" * (len(beaten) > MOST_BEATEN)
        print(f"A baseline beats the network on {', '.join(beaten[:MOST_BEATEN])}{more}.")
