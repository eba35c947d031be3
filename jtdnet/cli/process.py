"""Settings of the whole process, made only once the command line has been understood."""

import atexit
import functools
import gc
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec

Arguments = ParamSpec("Arguments")


def computing(command: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Marks a command that needs JAX."""

    @functools.wraps(command)
    def prepared(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        _collect_garbage_seldom()
        _keep_compiled_programs()
        command(*args, **kwargs)

    return prepared


@functools.cache
def _collect_garbage_seldom() -> None:
    """Importing and tracing make many objects that stay alive, and searching them is slow."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _keep_compiled_programs() -> None:
    import jax

    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "jtdnet"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # An entry that a full disk refuses, or cuts short, is only compiled again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
