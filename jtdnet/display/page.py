"""One self-contained page with the tables and plots of some experiments."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from jtdnet.display.tables import Section, agreement
from jtdnet.formats.output import library_versions, replacing

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
h2 { margin: 2.5rem 0 0.3rem }
p { max-width: 46rem }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.9rem; text-align: right; white-space: nowrap }
.words th, .words td { text-align: left; white-space: normal }
th { border-bottom: 2px solid #888 }
tr.group td { border-top: 1px solid #ccc }
img { max-width: 100%; margin-top: 1.2rem }
footer { margin-top: 3rem; color: #666; font-size: 0.85rem }
"""


def write_report(path: Path, title: str, sections: list[Section]) -> None:
    versions = ", ".join(f"{name} {version}" for name, version in library_versions().items())
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}</style><h1>{escape(title)}</h1>",
        *(_section(table, words=True) for table in agreement(sections)),
        *map(_section, sections),
        f"<footer>Computed with {escape(versions)}.</footer></html>",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(page), encoding="utf-8")


def _section(section: Section, words: bool = False) -> str:
    def cells(tag: str, values: Iterable[Any]) -> str:
        return "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in values)

    lines = [f"<h2>{escape(section.title)}</h2><p>{escape(section.notes)}</p>"]
    lines.append(f"<div{' class=words' * words}><table><tr>{cells('th', section.header)}</tr>")
    for above, row in zip([[None], *section.rows], section.rows, strict=False):
        lines.append(f"<tr{' class=group' * (above[0] != row[0])}>{cells('td', row)}</tr>")
    lines.append("</table></div>")
    for picture in section.pictures:
        data = base64.b64encode(picture.read_bytes()).decode()
        described = escape(f"{section.title}: {picture.stem}")
        lines.append(f'<img alt="{described}" src="data:image/png;base64,{data}">')
    return "\n".join(lines)
