"""Going on with a folder that other versions of jtdnet or JAX began."""

import dataclasses
from typing import Any

import numpy as np

from jtdnet.formats.output import library_versions
from jtdnet.sweeps.compute import advance_block
from jtdnet.sweeps.folder import Folder
from jtdnet.sweeps.grid import Grid, Group, blocks_of
from jtdnet.sweeps.spec import Spec

BINS_COMPARED = 3


def as_stored(spec: Spec, folder: Folder) -> Grid:
    """The spec's grid, with the folder's hashes for those of the user's objects that are the same.

    An upgrade changes the hash of an object's program. The object is then known by its results: it
    must give the first bins of a stored block again.
    """
    if not folder.history or folder.versions[-1] == library_versions():
        return spec.grid
    groups = []
    for group in spec.grid.groups:
        old = folder.grid.by_name.get(group.name, group)
        rehashed = old.settings != group.settings and _uncoded(old) == _uncoded(group)
        groups.append(old if rehashed and _repeats(spec, folder, group) else group)
    return dataclasses.replace(spec.grid, groups=groups)


def _uncoded(group: Group) -> dict[str, Any]:
    return {
        key: value | {"code": None} if isinstance(value, dict) else value
        for key, value in group.settings.items()
    }


def _repeats(spec: Spec, folder: Folder, group: Group) -> bool:
    setup = spec.setup(group)
    for block in blocks_of(folder.history, group.name):
        if stored := folder.load(block, quietly=True):
            steps = min(stored.curves.steps_done, BINS_COMPARED * setup.bin)
            again = advance_block(setup._replace(steps=steps), block, None, np.inf).curves.values
            before = stored.curves.values[..., : again.shape[-1]]
            if steps < min(setup.bin, setup.steps):  # no bin is whole yet, but its sums are stored
                empirical, weight = stored.curves.open_bin[:, -2:].T
                again, before = again[1, :, 0], np.sqrt(empirical / weight)
            elif steps % setup.bin and steps < setup.steps:
                again, before = again[..., :-1], before[..., :-1]
            return np.allclose(again, before, rtol=1e-3, atol=1e-6, equal_nan=True)
    return True
