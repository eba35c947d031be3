"""Going on with a folder that other versions of jtdnet or JAX began."""

import dataclasses
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtdnet.formats.output import library_versions
from jtdnet.running.run import expected_state
from jtdnet.spec.defaults import FIRST_LEARNERS
from jtdnet.sweeps.compute import Progress, advance_block, from_version_1
from jtdnet.sweeps.folder import Folder
from jtdnet.sweeps.grid import Block, Group, blocks_of
from jtdnet.sweeps.spec import Setup, Spec

BINS_COMPARED = 3
log = logging.getLogger("jtdnet")


def check_and_upgrade(spec: Spec, folder: Folder) -> None:
    """Refuses a spec that does not belong in the folder, and migrates blocks of version 1."""
    if spec.newest and folder.history and _made_with_another_default(spec, folder):
        spec.choose_default(newest=False)
    groups = spec.grid.groups
    if folder.history and folder.versions[-1] != library_versions():
        groups = [_as_stored(spec, folder, group) for group in groups]
    folder.check(dataclasses.replace(spec.grid, groups=groups))
    if folder.format_version == 1:
        for group in spec.grid.groups:
            _migrate(spec.setup(group), folder, group)


def _made_with_another_default(spec: Spec, folder: Folder) -> bool:
    for group in spec.grid.groups:
        stored = folder.grid.by_name.get(group.name, group).settings["learner"]["kind"]
        if stored in FIRST_LEARNERS and stored != group.settings["learner"]["kind"]:
            return True
    return False


def _as_stored(spec: Spec, folder: Folder, group: Group) -> Group:
    """The folder's own group, if this one differs from it only in the hashes of the same objects.

    An upgrade changes the hash of an object's program. The object is then known by its results: it
    must give the first bins of a stored block again.
    """
    old = folder.grid.by_name.get(group.name, group)
    if old.settings == group.settings or _uncoded(old) != _uncoded(group):
        return group
    setup = spec.setup(group)
    if folder.format_version == 1 and _episodes_changed(setup):
        return old
    stored = ((b, folder.load(b, quietly=True)) for b in blocks_of(folder.history, group.name))
    block, progress = next(((b, p) for b, p in stored if p), (None, None))
    return old if not block or not progress or _repeats(setup, block, progress) else group


def _migrate(setup: Setup, folder: Folder, group: Group) -> None:
    """Keeps each block that today's code gives again, so that no mean mixes right with wrong."""
    changed, redone = _episodes_changed(setup), 0
    for block in blocks_of(folder.history, group.name):
        if not (stored := folder.load(block, quietly=True)) or folder.block_version(block) != 1:
            continue
        if not changed and _repeats(setup, block, stored):
            folder.save(block, from_version_1(setup, block, stored))
        else:
            folder.set_aside(block)
            redone += len(block.runs)
    if redone:
        reason = (
            "took an episode's true end for a cut, and dropped its first observation"
            if changed
            else "stored other results than they give today"
        )
        log.warning(
            "%s run%s will be computed again, since jtdnet 0.1 %s. The old ones are in %s",
            f"{redone:,}",
            "s" * (redone > 1),
            reason,
            folder.path / "superseded",
        )


def _episodes_changed(setup: Setup) -> bool:
    """Whether the world shows resets or true ends, which version 1 knew nothing of."""
    world, learner, _ = setup.problem
    with jax.enable_x64(setup.float64):
        key = jax.random.key(0)
        moved = jax.eval_shape(lambda: world.step(key, world.reset(key), jnp.int32(0)))
        return moved.terminal is not None or expected_state(world, learner).world.start is not None


def _uncoded(group: Group) -> dict[str, Any]:
    return {
        key: value | {"code": None} if isinstance(value, dict) else value
        for key, value in group.settings.items()
    }


def _repeats(setup: Setup, block: Block, stored: Progress) -> bool:
    """Whether the block's first bins come out as they are stored."""
    steps = min(stored.curves.steps_done, BINS_COMPARED * setup.bin)
    again = advance_block(setup._replace(steps=steps), block, None, np.inf).curves.values
    before = stored.curves.values[..., : again.shape[-1]]
    if steps < min(setup.bin, setup.steps):  # no bin is whole yet, but its sums are stored
        empirical, weight = stored.curves.open_bin[:, -2:].T
        again, before = again[1, :, 0], np.sqrt(empirical / np.where(weight > 0, weight, np.nan))
    elif steps % setup.bin and steps < setup.steps:
        again, before = again[..., :-1], before[..., :-1]
    return np.allclose(again, before, rtol=1e-3, atol=1e-6, equal_nan=True)
