import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jtdnet.running import programs as compiling

# Most of the suite's time goes on tracing and compiling. Tracing makes many objects that stay
# alive, and with every core busy, XLA only loses by splitting a program among threads.
gc.set_threshold(100_000)
os.environ["XLA_FLAGS"] = (
    f"--xla_cpu_parallel_codegen_split_count=1 {os.environ.get('XLA_FLAGS', '')}".strip()
)

# Each compiled kernel holds memory mappings, of which Linux allows a process 65,530.
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 20_000

# How long compiling takes must not decide what a test finds in the log.
compiling.PATIENCE_SECONDS = 3600

# The library must not lean on silent broadcasting between ranks.
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("quick")


def configure(name, value):
    """For this process, and for those that it starts."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """A worker shares a compilation cache with what it starts, and leaves the user's alone.

    Workers do not share one, since JAX warns when it reads an entry that is half written.
    """
    folder = tmp_path_factory.mktemp("cache")
    os.environ["XDG_CACHE_HOME"] = str(folder)
    configure("jax_compilation_cache_dir", str(folder / "jtdnet"))
    configure("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="module")
def programs():
    """Modules share their programs for as long as there is room."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Fast code takes longer to compile, so a test gets it only by a marker."""
    fast = item.get_closest_marker("optimised") or item.get_closest_marker("slow")
    configure("jax_disable_most_optimizations", not fast)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("dear"):
            item.add_marker(pytest.mark.slow)
        # These run in an environment of their own, since gymnax needs an older JAX.
        if "gymnax" in item.nodeid:
            item.add_marker(pytest.mark.gymnax)
