"""Published results, each a short program on the library."""

import importlib
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor

from jtdnet.display.tables import Section
from jtdnet.experiments.common import Request

PAPER_TABLES = ("table1", "table2", "table3")
PAPER = (*PAPER_TABLES, "figure2")
# Each name but the tables' is a module here, with a function `reproduce_<name>`.
EXPERIMENTS: tuple[str, ...] = (*PAPER, "traces", "compass", "gridworld", "efficiency", "pomdps")
EXPERIMENTS += ("patterning", "gradient", "discovery", "collision", "baird", "control")


def run_all(names: Iterable[str], request: Request) -> Generator[tuple[str, Section], None, None]:
    """Runs each experiment, and gives its section once its files are written.

    Sweeps go first: a folder that refuses one then keeps the tables that belong with it.
    Meanwhile the tables are computed on another thread, since a sweep starts and ends on one core.
    """
    from jtdnet.experiments import tables
    from jtdnet.running.threads import in_these_contexts

    names = list(dict.fromkeys(names))
    sweeps = {n: importlib.import_module(f"{__name__}.{n}") for n in names if n not in PAPER_TABLES}
    thread = ThreadPoolExecutor(1)
    try:
        if sweeps:
            # What both threads need loads here; matplotlib, which is needed last, loads there.
            importlib.import_module("jtdnet.sweeps.api")
            thread.submit(importlib.import_module, "jtdnet.sweeps.plots")
        computed = {
            n: thread.submit(in_these_contexts(getattr(tables, n)), request)
            for n in names
            if n in PAPER_TABLES
        }
        for name, module in sweeps.items():
            yield name, getattr(module, f"reproduce_{name}")(request)
        for name, table in computed.items():
            yield name, tables.write_table(table.result(), request)
    finally:
        thread.shutdown(cancel_futures=True)
