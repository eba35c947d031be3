"""Published results, each a short program on the public API."""

from jtdnet.experiments.figure2 import figure2
from jtdnet.experiments.tables import table1, table2, table3

PAPER = {"table1": table1, "table2": table2, "table3": table3, "figure2": figure2}
EXPERIMENTS = {**PAPER}
