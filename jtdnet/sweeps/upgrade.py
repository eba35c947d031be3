"""Going on with a folder that other versions of jtdnet or JAX began."""

import dataclasses
import logging
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtdnet.common.printing import counted
from jtdnet.formats.output import library_versions
from jtdnet.learners.belief.rule import BeliefTD
from jtdnet.network.questions import OptionQuestion
from jtdnet.spec.defaults import Default, default_that_made, todays_method
from jtdnet.sweeps.compute import Progress, advance_block, from_version
from jtdnet.sweeps.folder import FORMAT_VERSION, Folder
from jtdnet.sweeps.grid import Block, Group, blocks_of
from jtdnet.sweeps.spec import Setup, Spec

BINS_COMPARED = 3  # few, since each is computed again
REPEAT_TOLERANCE = 1e-3, 1e-6  # relative and absolute
STEADY = 1e-5, 1e-8  # two roundings this close leave room for any third
log = logging.getLogger("jtdnet")


def check_and_upgrade(spec: Spec, folder: Folder) -> None:
    """Refuses a spec that does not belong in the folder, and migrates blocks of older versions."""
    if spec.names_no_method and folder.history and (made := _another_default(spec, folder)):
        spec.choose_default(made)
    groups, is_old = spec.grid.groups, folder.format_version < FORMAT_VERSION
    audit = _Audit(spec, folder)
    if folder.history and (is_old or folder.versions[-1] != library_versions()):
        groups = [audit.as_stored(group) for group in groups]
    folder.check(dataclasses.replace(spec.grid, groups=groups))
    for group in spec.grid.groups if is_old else ():
        audit.migrate(group)


def _another_default(spec: Spec, folder: Folder) -> Default | None:
    for group in spec.grid.groups:
        stored = default_that_made(folder.grid.by_name.get(group.name, group).settings)
        if stored not in (todays_method, default_that_made(group.settings)):
            return stored
    return None


def warn_of_redone(folder: Folder, runs: int, reason: str) -> None:
    if runs:
        log.warning(
            "%s will be computed again, since an earlier jtdnet %s. The old ones are in %s",
            counted(runs, "run"),
            reason,
            folder.path / "superseded",
        )


class _Audit:
    """Holds stored blocks to what today's code gives for their first bins."""

    def __init__(self, spec: Spec, folder: Folder) -> None:
        self.spec, self.folder = spec, folder
        self._repeated: dict[str, bool] = {}

    def as_stored(self, group: Group) -> Group:
        """The folder's own group, if this one differs only in the hashes of the same objects.

        An upgrade changes the hash of an object. It is then known by its results.
        """
        old = self.folder.grid.by_name.get(group.name, group).with_steps(group.settings["steps"])
        if old.settings == group.settings or _uncoded(old) != _uncoded(group):
            return group
        setup = self.spec.setup(group)
        if _known_fault(setup, self.folder.format_version):
            return old
        found = (self._repeats(setup, *each) for each in self._stored(group))
        return old if next(found, True) or any(found) else group

    def migrate(self, group: Group) -> None:
        """Keeps each block that today's code gives again, so that no mean mixes right and wrong."""
        setup, folder, redone = self.spec.setup(group), self.folder, 0
        fault = _known_fault(setup, folder.format_version)
        # Version 2 could take one object for another, and then mixed their blocks.
        doubted = folder.format_version == 1 or _uncoded(group) != group.settings
        for block, stored in self._stored(group):
            if (version := folder.block_version(block)) == FORMAT_VERSION:
                continue
            # A known fault may show only after the first bins.
            sound = not fault and (not doubted or self._repeats(setup, block, stored))
            if sound and (migrated := from_version(version, setup, block, stored)):
                folder.save(block, migrated)
            else:
                folder.set_aside(block)
                redone += len(block.runs)
        warn_of_redone(folder, redone, fault or "stored other results than they give today")

    def _stored(self, group: Group) -> Iterator[tuple[Block, Progress]]:
        for block in blocks_of(self.folder.history, group.name):
            if progress := self.folder.load(block, quietly=True):
                yield block, progress

    def _repeats(self, setup: Setup, block: Block, stored: Progress) -> bool:
        if block.name not in self._repeated:
            fits = from_version(self.folder.block_version(block), setup, block, stored)
            self._repeated[block.name] = bool(fits) and _first_bins_repeat(setup, block, stored)
        return self._repeated[block.name]


def _known_fault(setup: Setup, version: int) -> str | None:
    """What the release that wrote this version of folder could get wrong with this setup."""
    if version == FORMAT_VERSION:
        return None
    (world, learner, *_), key = setup.problem, jax.random.key(0)
    with jax.enable_x64(setup.float64):
        moved = jax.eval_shape(lambda: world.step(key, world.reset(key), jnp.int32(0)))
        shows_resets = jax.eval_shape(world.begin, key)[1] is not None
    if version == 1 and (shows_resets or moved.terminal is not None):
        return "took an episode's true end for a cut, and dropped its first observation"
    if moved.done is not None and not shows_resets and getattr(learner, "optimizer", None):
        return "let the optimizer move on an episode's first step"
    if isinstance(learner, BeliefTD) and isinstance(learner.question, OptionQuestion):
        return "gave every node an importance ratio"
    return None


def _uncoded(group: Group) -> dict[str, Any]:
    return {
        key: {k: v for k, v in value.items() if k != "code"} if isinstance(value, dict) else value
        for key, value in group.settings.items()
    }


def _first_bins_repeat(setup: Setup, block: Block, stored: Progress) -> bool:
    """Whether the block's first bins come out as they are stored."""
    steps = min(stored.curves.steps_done, BINS_COMPARED * setup.bin)
    whole = steps // setup.bin if steps < block.steps else BINS_COMPARED

    def first_bins(tuned: bool) -> np.ndarray:
        curves = advance_block(setup._replace(steps=steps), block, None, np.inf, tuned=tuned).curves
        return curves.values[..., :whole] if whole else curves.values[1, :, 0]

    before = stored.curves.values[..., :whole]
    if not whole:  # no bin is whole yet, but its sums are stored
        empirical, weight = stored.curves.open_bin[:, -2:].T
        before = np.sqrt(empirical / np.where(weight > 0, weight, np.nan))
    again = first_bins(tuned=True)
    if (same := np.isclose(again, before, *REPEAT_TOLERANCE, equal_nan=True)).all():
        return True
    # An unstable run magnifies rounding, and then tells nothing. The plain path shows which do.
    steady = np.isfinite(again) & np.isclose(again, first_bins(tuned=False), *STEADY)
    return bool(steady.any() and same[steady].all())
