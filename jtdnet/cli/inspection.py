"""What `jtdnet inspect` prints."""

import json
import sys
from pathlib import Path

import numpy as np

import jtdnet as jt
from jtdnet.formats.pomdp import read_pomdp


def print_json(path: Path) -> None:
    tables = {
        name: table for name, table in read_pomdp(path)._asdict().items() if name != "rewards"
    }
    json.dump(tables, sys.stdout, default=_as_json)
    print()


def _as_json(table: np.ndarray) -> list:
    """A row at a time, so that a large table is never all Python numbers at once."""
    return table.tolist() if table.ndim == 1 else list(table)


def print_summary(path: Path) -> None:
    model = read_pomdp(path)
    print(path)
    named = {"states": model.states, "actions": model.actions, "observations": model.observations}
    for kind, names in named.items():
        print(f"  {len(names):,} {kind}: {' '.join(names[:10])}{' ...' * (len(names) > 10)}")
    print(f"  It starts in one of {np.count_nonzero(model.start):,} states.")
    for kind, table in ("Transitions", model.transition), ("Observations", model.observation):
        print(f"  {kind} are {'random' if ((table > 0).sum(-1) > 1).any() else 'deterministic'}.")

    world = model.world()
    found = jt.diagnose(world, jt.tree(world.space, 1))

    def tree(depth: int) -> str:
        nodes = len(model.observations) * sum(len(model.actions) ** (k + 1) for k in range(depth))
        return f"depth {depth} ({f'{nodes:,}' if nodes < 10**12 else 'over 10^12'} nodes)"

    print(f"Trees of questions, over the {found.states:,} states that can be reached")
    print(f"  {tree(1)} tells apart {found.told_apart:,} of them, with rank {found.rank:,}")
    most = f"{found.most_told_apart:,}, the most possible"
    print(f"  {tree(found.depth)} is the smallest that tells apart {most}")
    print(f"  {tree(found.rank_depth)} is the smallest with the greatest rank, {found.most_rank:,}")
