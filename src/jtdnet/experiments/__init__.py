"""Published results, each a short program on the public API."""

from jtdnet.experiments import figure2, tables

PAPER = {
    "table1": tables.table1,
    "table2": tables.table2,
    "table3": tables.table3,
    "figure2": figure2.figure2,
}
EXPERIMENTS = {**PAPER}
