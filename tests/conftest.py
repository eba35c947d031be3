import jax
import pytest
from hypothesis import settings

from jtdnet.running import programs as compiling

# How long compiling takes must not decide what a test finds in the log.
compiling.PATIENCE_SECONDS = 3600

# The library must not lean on silent broadcasting between ranks.
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("quick")


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Commands that tests start share a compilation cache, and leave the user's alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="module")
def programs(request):
    """Most tests spend their time compiling, so only a module marked `optimised` gets fast code."""
    quick = not request.node.get_closest_marker("optimised")
    jax.config.update(
        "jax_disable_most_optimizations", quick and "not slow" in request.config.option.markexpr
    )
    yield
    # Each compiled kernel holds memory mappings, of which a process may have only so many.
    jax.clear_caches()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """These run in an environment of their own, since gymnax needs an older JAX."""
    for item in items:
        if "gymnax" in item.nodeid:
            item.add_marker(pytest.mark.gymnax)
