"""Published results, each a short program on the public API."""

from jtdnet.experiments import compass, efficiency, figure2, gridworld, pomdps, tables, traces

PAPER = {
    "table1": tables.table1,
    "table2": tables.table2,
    "table3": tables.table3,
    "figure2": figure2.figure2,
}
EXPERIMENTS = {
    **PAPER,
    "traces": traces.traces,
    "compass": compass.compass,
    "gridworld": gridworld.gridworld,
    "efficiency": efficiency.efficiency,
    "pomdps": pomdps.pomdps,
}
