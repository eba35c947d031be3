"""What `jtdnet discover` reads, prints and writes."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

import jtdnet as jt
from jtdnet.chunks.streams import seed_key
from jtdnet.common import checks
from jtdnet.discovery.api import DEFAULT_MAX_NODES, Discovery
from jtdnet.display import drawing
from jtdnet.display.progress import progress_stages
from jtdnet.formats.output import replacing, sole_writer, write_csv
from jtdnet.formats.toml import toml_text
from jtdnet.network.belief import DEFAULT_UNITS
from jtdnet.recorded.account import say_how_read, warn_of_unused
from jtdnet.recorded.guess import guessed_data, guessed_survey
from jtdnet.recorded.schema import Data
from jtdnet.recorded.survey import Survey
from jtdnet.spec.fields import Count, Seed, Settings, read_toml, validated
from jtdnet.spec.sections import build_world
from jtdnet.worlds.finite import FiniteWorld

DISCOVERY_FILES = "questions.toml", "questions.png", "growth.csv", "growth.png"
# A spec for `sweep` or `fit` will do, though these keys of it have no part here.
UNUSED = "question", "answer", "learner", "sweep", "seeds", "bin", "dtype", "threshold"
MOST_SAMPLED = 2**28  # numbers of experience: a gigabyte in float32
log = logging.getLogger("jtdnet")


class DiscoverSpec(Settings):
    world: dict[str, Any] | str | None = None
    data: dict[str, Any] | None = None
    steps: Count = 1_000_000
    seed: Seed = 0
    max_nodes: Count = DEFAULT_MAX_NODES
    units: Count | list[Count] = Field(default=list(DEFAULT_UNITS))


def discover_into(spec: Path, out: Path, log_file: Path | None) -> None:
    given, world = read_toml(spec), None
    for path in filter(None, (spec, log_file)):
        if path.resolve() in [(out / name).resolve() for name in DISCOVERY_FILES]:
            raise jt.InputError(f"{path} would be overwritten; choose another folder")
    with checks.prefixed(f"{spec}: "):
        settings = validated(DiscoverSpec, {k: v for k, v in given.items() if k not in UNUSED})
        data = None if settings.data is None else validated(Data, settings.data, "data.")
        if data:
            data.check()
        if log_file is None:
            world = _world_to_sample(settings, spec.parent)
    unused = (*UNUSED, *(("data",) if log_file is None else ("world", "steps", "seed")))
    if ignored := [key for key in given if key in unused]:
        log.warning("%s: discovery makes no use of %s", spec, ", ".join(ignored))

    if world is None:
        space, experience = _read(log_file, data)
    else:
        space = world.space
        _, experience = jt.sample(world, seed_key(settings.seed), settings.steps)
        log.info("Drew %s steps with seed %s", f"{settings.steps:,}", settings.seed)
    with sole_writer(out):
        with progress_stages() as progress:
            found = jt.discover(
                space,
                experience,
                max_nodes=settings.max_nodes,
                units=settings.units,
                progress=progress,
            )
        print(found)
        write_discovery(found, out)
    if isinstance(world, FiniteWorld):
        print(jt.diagnose(world, found.question))


def _world_to_sample(settings: DiscoverSpec, folder: Path) -> jt.World:
    if settings.world is None:
        raise jt.InputError('give a [world] table, such as kind = "ring", or a log with --log')
    world, _ = build_world(settings.world, folder)
    if settings.steps > (most := MOST_SAMPLED // (8 + len(world.space.observations))):
        raise jt.InputError(f"steps must be at most {most:,}, since all are held in memory")
    return world


def _read(path: Path | None, data: Data | None) -> tuple[jt.Space, jt.Experience]:
    survey = Survey(path, data) if data else guessed_survey(path, guessed_data(path))
    say_how_read(survey)
    if survey.data.series:
        advice = "put each one's rows together, and name their column in data.episode"
        raise survey.error(0, survey.data.identifiers[0], f"discovery takes no series; {advice}")
    if data:
        warn_of_unused(survey)
    space = survey.schema.space(survey.data)
    if space.real:
        raise survey.error(
            0,
            space.real[0],
            "discovery needs bits or categories; list this column in data.categories, "
            "or leave it out of data.observations",
        )
    (whole,) = survey.batches(survey.steps)
    return space, whole.experience


def write_discovery(found: Discovery, out: Path) -> None:
    nodes = [{"name": n.name, "target": n.target, "action": n.action} for n in found.nodes]
    with replacing(out / "questions.toml") as temporary:
        temporary.write_bytes(toml_text({"question": {"kind": "custom", "nodes": nodes}}).encode())
    counts = range(1, len(nodes) + 1)
    rows = zip(counts, found.question.names, found.errors, strict=True)
    write_csv(out / "growth.csv", ["nodes", "added", "rmse"], rows)
    figure, (panel,) = drawing.panels(1)
    drawing.draw_curve(panel, np.array(counts), found.errors, marker=".")
    panel.set(xlabel="nodes kept", ylabel="RMSE on all the questions weighed", ylim=(0, None))
    drawing.save(figure, out / "growth.png")
    jt.draw(found.question, out / "questions.png")
