"""Settings of the whole process, made only once the command line has been understood."""

import atexit
import contextlib
import functools
import gc
import glob
import importlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec

CACHE_WARNING = "Error (reading|writing) persistent compilation cache entry for '(?P<program>.*?)'"
GC_THRESHOLD = 50_000  # new objects between searches; Python's own is at most 2,000
ZSTD = b"\x28\xb5\x2f\xfd"  # how its frames begin
Options = ParamSpec("Options")


def computing(command: Callable[Options, None]) -> Callable[Options, None]:
    """Marks a command that needs JAX."""

    @functools.wraps(command)
    def prepared(*args: Options.args, **kwargs: Options.kwargs) -> None:
        _collect_garbage_seldom()
        with _mending_the_cache(_keep_compiled_programs()):
            command(*args, **kwargs)

    return prepared


@functools.cache
def _collect_garbage_seldom() -> None:
    """Importing and tracing make many objects that stay alive, and searching them is slow."""
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)


def _keep_compiled_programs() -> Path:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "jtdnet"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return Path(jax.config.values["jax_compilation_cache_dir"])


@contextlib.contextmanager
def _mending_the_cache(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that is cut short and compiles again, but never replaces the file."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
            if found := re.match(CACHE_WARNING, str(message)):
                _remove_damaged(folder, found["program"])
            else:
                show(message, *details, **more)

        warnings.filterwarnings("always", CACHE_WARNING)
        warnings.showwarning = mend_or_show
        yield


def _remove_damaged(folder: Path, program: str) -> None:
    """The warning does not say which of a name's entries it means. Removing too many is safe."""
    for entry in folder.glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            if not _decompresses(entry.read_bytes()):
                entry.unlink()


def _decompresses(content: bytes) -> bool:
    """JAX takes zstd where Python has it, and otherwise zlib. Both kinds may share a folder."""
    for module in ("compression.zstd", "zstandard") if content.startswith(ZSTD) else ("zlib",):
        try:
            importlib.import_module(module).decompress(content)
        except ImportError:
            continue
        except Exception:  # each module has an error of its own
            return False
        break
    return True


class Terminated(KeyboardInterrupt):
    """SIGTERM, which a queue sends before its time limit."""


@contextlib.contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    def interrupt(*_: Any) -> None:
        # A queue may signal both the process and its group. The second must not stop the saving.
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise Terminated

    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
