"""The `jtdnet` command. Only here are logging and JAX's global settings touched."""

import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from cyclopts import CycloptsError

from jtdnet.checks import InputError
from jtdnet.cli.commands import app


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 2 for bad input, 1 if the system fails, and 130 if interrupted."""
    log = logging.getLogger("jtdnet")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    log.addHandler(handler)
    try:
        _keep_compiled_programs()
        app.suppress_keyboard_interrupt = False
        app(arguments, exit_on_error=False, print_error=False)
    except (InputError, CycloptsError) as error:
        return _fail(f"error: {error}", 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"error: {error}. What was saved is intact; mend this and run it again.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted. What was saved is intact, and a sweep resumes from it.", 130)
    finally:
        log.removeHandler(handler)
    return 0


def _fail(message: str, code: int) -> int:
    print(message, file=sys.stderr)
    return code


def _keep_compiled_programs() -> None:
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "jtdnet"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
