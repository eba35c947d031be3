"""What a Dask worker does with a task, and how it makes sure to compute what the driver would.

This module's name and `advance`'s first argument must stay, so that any two versions can meet.
"""

import contextlib
import functools
import hashlib
import io
import pickle
import socket
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax

from jtdnet.formats.output import library_versions
from jtdnet.sweeps.compute import Progress, advance_block
from jtdnet.sweeps.spec import Setup

# A worker takes these JAX settings from the driver. Each has a context manager of its name.
ADOPTED = (
    "debug_infs",
    "debug_nans",
    "default_matmul_precision",
    "default_prng_impl",
    "legacy_prng_key",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "softmax_custom_jvp",
    "threefry_partitionable",
)
# These change what a key draws, and JAX can only set them for a whole process.
COMPARED = (
    "high_dynamic_range_gumbel",
    "legacy_random_uniform",
    "random_normal_mode",
    "random_seed_offset",
)


class ClusterError(OSError):
    """The cluster, and not the spec, keeps the sweep from going on."""


def _digest(files: Iterable[Path]) -> str:
    text = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(text).hexdigest()[:8]


# Read on import, since an upgrade changes the files but not a process that is already running.
VERSIONS = library_versions()
JTDNET = f"{VERSIONS['jtdnet']} (source {_digest(sorted(Path(__file__).parents[1].rglob('*.py')))})"


class Parcel(NamedTuple):
    """A group's setup, with all that it takes to run it as the driver would."""

    token: str
    """Never used for another group or another sweep, so a worker may keep the setup under it."""
    setup: bytes
    float64: bool
    jax_settings: dict[str, Any]
    sources: dict[str, str]
    """A hash of each of the user's modules that the setup names."""


def pack(token: str, setup: Setup) -> Parcel:
    import cloudpickle

    modules = set()

    class Noting(cloudpickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            is_module = isinstance(thing, ModuleType)
            modules.add(str(getattr(thing, "__name__" if is_module else "__module__", "")))
            return super().reducer_override(thing)

    Noting(pickled := io.BytesIO()).dump(setup)
    sources = {name: source for name in modules if (source := _own_source(name))}
    return Parcel(token, pickled.getvalue(), setup.float64, _jax_settings(), sources)


def advance(jtdnet: str, task: bytes) -> tuple[Progress, dict[str, str]]:
    """Takes a block further. Also returns this worker's library versions."""
    if jtdnet != JTDNET:
        raise ClusterError(
            f"the worker on {socket.gethostname()} has jtdnet {JTDNET}, and this process has "
            f"{jtdnet}; install the same one everywhere and restart the workers"
        )
    parcel, *rest = pickle.loads(task)
    with _set_like_the_driver(parcel):
        # Unpickled under those settings, or JAX would cut float64 arrays down to float32.
        setup = pickle.loads(parcel.setup)
        for name, source in parcel.sources.items():
            if _own_source(name) not in (None, source):
                raise ClusterError(
                    f"the worker on {socket.gethostname()} has loaded another version of your "
                    f"module {name}; give the workers the same file and restart them"
                )
        # Each task brings new copies of the setup's functions, which JAX would compile again.
        first_seen = _kept(parcel.token).setdefault("setup", setup)
        return advance_block(first_seen, *rest), VERSIONS


@functools.lru_cache(maxsize=64)
def _kept(token: str) -> dict[str, Setup]:
    return {}


def _jax_settings() -> dict[str, Any]:
    values = jax.config.values
    known = {name: values[f"jax_{name}"] for name in ADOPTED + COMPARED if f"jax_{name}" in values}
    return {name: getattr(value, "value", value) for name, value in known.items()}  # some are enums


@contextlib.contextmanager
def _set_like_the_driver(parcel: Parcel) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(parcel.float64))
        for name, here in _jax_settings().items():
            if (wanted := parcel.jax_settings.get(name, here)) == here:
                continue
            if name in COMPARED:
                raise ClusterError(
                    f"the worker on {socket.gethostname()} has jax_{name} = {here}, which changes "
                    f"random numbers; start the workers with JAX_{name.upper()}={wanted}"
                )
            stack.enter_context(getattr(jax, name)(wanted))
        yield


def _own_source(name: str) -> str | None:
    """A hash of a loaded module's file when it was first used; None for an installed library."""
    spec = getattr(sys.modules.get(name), "__spec__", None)
    if spec is None or name.partition(".")[0] in ("__main__", "jtdnet", *sys.stdlib_module_names):
        return None
    file = Path(spec.origin or "")
    if {"site-packages", "dist-packages"} & set(file.parts) or not file.is_file():
        return None
    # Kept on the spec, which lasts exactly until the module is loaded again.
    return vars(spec).setdefault("jtdnet_source", _digest([file]))
