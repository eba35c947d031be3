"""Tables of results, and printing them. Users' text is never read as markup."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table

MEASURE_NAMES = {
    "rmse": "RMSE",
    "empirical_rmse": "empirical RMSE",
    "mean_node_rmse": "mean node RMSE",
    "one_step_rmse": "one-step RMSE",
    "squared_error": "one-step squared error",
    "reward": "reward per step",
    "episode_return": "return per episode",
}


class Claim(NamedTuple):
    """Something that a paper reports, held against our runs."""

    published: str
    ours: str
    agrees: bool | None
    """None if the runs cannot tell."""


@dataclass
class Section:
    title: str
    notes: str
    header: list[str]
    rows: list[list[Any]]
    pictures: list[Path] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)


def agreement(sections: Iterable[Section]) -> list[Section]:
    """One table of the sections' claims, if they have any."""
    words = {True: "agrees", False: "differs", None: "cannot tell"}
    rows = [
        [section.title.partition(":")[0], claim.published, claim.ours, words[claim.agrees]]
        for section in sections
        for claim in section.claims
    ]
    notes = "A value agrees if it is within the sampling error of both sets of runs."
    header = ["result", "published", "ours", "verdict"]
    return [Section("Agreement with the published results", notes, header, rows)] * bool(rows)


def with_error(value: float, se: float, digits: int = 3) -> str:
    if not abs(value) < 1e4:
        return f"{value:.3g}"
    while digits < 7 and se > 0 and round(se, digits) == 0:
        digits += 1
    return f"{value:.{digits}f}" + (f" ± {se:.{digits}f}" if se == se else "")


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
