"""Found questions beside a fixed tree: on small worlds, and on each map of a folder."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jtdnet as jt
from jtdnet.common import checks
from jtdnet.display.progress import progress_bar
from jtdnet.display.tables import Section
from jtdnet.experiments.common import Request
from jtdnet.experiments.gridworld import BINS, GRU_SPEC, STREAMS
from jtdnet.formats.output import make_folder, write_csv
from jtdnet.formats.text import read_text
from jtdnet.spec.sections import build_method

SMALL_STEPS, MAP_STEPS, TREE_STEPS = 200_000, 3_000_000, 4_800_000
TEST_STEPS, TREE_DEPTH = 10_000, 4
MAP_COST = 20  # in small worlds, for the progress bar
# Over all nodes of a tree of depth 4, after 12.8 million steps: results/REPORT.md in
# btanner/td-networks. A map is known by its name here only to print this beside it.
PUBLISHED_TREES = {"loops": 0.249, "two-rooms": 0.098, "maze": 0.346}
COLUMNS = "world seed rank nodes told_apart most_told_apart stopped one_step_rmse seconds"


def reproduce_discovery(request: Request) -> Section:
    maps = _maps(request.source)
    small: dict[str, jt.World] = {"walk": jt.random_walk(), "cycle": jt.cycle()}
    small |= {f"ring of {states}": jt.ring(states) for states in (5, 8, 12)}
    folder, seeds = request.out / "discovery", request.seeds(3)
    make_folder(folder)
    figures, trees, rows = [], [], []
    with progress_bar("discovery", len(small) + MAP_COST * len(maps)) as advance:
        for name, world in [*small.items(), *maps.items()]:
            is_map = name in maps
            steps = MAP_STEPS if is_map else SMALL_STEPS
            runs = [discovery_row(world, seed, steps) for seed in seeds]
            figures += [[name, seed, *run] for seed, run in zip(seeds, runs, strict=True)]
            rank, nodes, told, most, stopped, errors, _ = zip(*runs, strict=True)
            fixed = ["", ""]
            if is_map:
                one_step, all_nodes = fixed_tree(world, seeds[0])
                trees.append([name, seeds[0], one_step, all_nodes])
                fixed = [f"{one_step:.4f}", f"{all_nodes:.4f}"]
            found = [_by_seed(nodes), f"{_by_seed(told)} of {most[0]}", _by_seed(stopped)]
            published = PUBLISHED_TREES.get(Path(name).stem, "") if is_map else ""
            rows.append([name, rank[0], *found, _by_seed(errors, ".4f"), *fixed, published])
            jax.clear_caches()
            advance(MAP_COST if is_map else 1)
    write_csv(folder / "found.csv", COLUMNS.split(), figures)
    write_csv(folder / "trees.csv", ["world", "seed", "one_step_rmse", "rmse"], trees)
    return Section(
        "Discovering the questions",
        f"Discovery from one stream of {SMALL_STEPS:,} steps, or {MAP_STEPS:,} on a map, for each "
        f"of {len(seeds):,} seeds. Its one-step RMSE is that of its own model against the true "
        f"values, in the second {TEST_STEPS:,} steps of a new stream. The fixed tree has depth "
        f"{TREE_DEPTH}, and a GRU learns it from {TREE_STEPS:,} steps with the first seed. The "
        "published values are for that tree after 12,800,000 steps, on the map of the same name."
        + ("" if maps else " To add maps, give their folder with --from."),
        [
            *("world", "rank", "nodes", "states told apart", "stopped", "one-step RMSE"),
            *("tree: one-step", "tree: all nodes", "published: all nodes"),
        ],
        rows,
    )


def discovery_row(world: jt.World, seed: int, steps: int) -> list[Any]:
    """A row of `COLUMNS`, from the rank on."""
    key = jax.random.key(seed)
    _, experience = jax.block_until_ready(jt.sample(world, key, steps))
    start = time.perf_counter()
    found = jt.discover(world.space, experience)
    seconds = time.perf_counter() - start
    truth = jt.diagnose(world, found.question)
    counts = truth.most_rank, len(found.question), truth.told_apart, truth.most_told_apart
    fresh = jax.random.fold_in(key, 1)
    run = jt.run(world, found.learner, fresh, steps=2 * TEST_STEPS, bin=TEST_STEPS)
    error = _rmse_over(np.asarray(run.node_rmse)[-1], found.question.scored)
    return [*counts, found.stopped, error, seconds]


def fixed_tree(world: jt.World, seed: int) -> tuple[float, float]:
    """The one-step and overall RMSE in the last bin, by the recipe of `reproduce gridworld`."""
    tables = GRU_SPEC | {"question": {"kind": "tree", "depth": TREE_DEPTH}}
    learner, numbers, _ = build_method(tables, world.space)
    steps, key = TREE_STEPS // STREAMS, jax.random.key(seed)
    errors = jt.run(world, learner, key, steps=steps, bin=steps // BINS, **numbers).node_rmse  # type: ignore[arg-type]
    last = np.asarray(errors)[-1]
    return _rmse_over(last, learner.question.scored), _rmse_over(last, tuple(range(len(last))))


def _rmse_over(errors: np.ndarray, nodes: tuple[int, ...]) -> float:
    return float(np.sqrt(np.mean(errors[list(nodes)] ** 2)))


def _by_seed(values: tuple, style: str = "") -> str:
    """Each seed's value, or the one that they share."""
    texts = [format(value, style) for value in values]
    return ", ".join(texts if len(set(texts)) > 1 else texts[:1])


def _maps(source: Path | None) -> dict[str, jt.World]:
    if source is None:
        return {}
    if not (files := sorted(source.glob("*.txt")) if source.is_dir() else []):
        raise jt.InputError(f"{source} is not a folder with maps in .txt files")
    maps: dict[str, jt.World] = {}
    for path in files:
        text = read_text(path)
        with checks.prefixed(f"{path}: "):
            maps[path.name] = jt.gridworld(text)
    return maps
