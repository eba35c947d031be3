"""The `jtdnet` command. Only here are logging and JAX's global settings touched."""

import logging
import os
import sys
from collections.abc import Sequence

from cyclopts import CycloptsError

import jtdnet
from jtdnet.cli.commands import app
from jtdnet.cli.process import Terminated, sigterm_as_interrupt


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 2 for bad input, 1 if the system fails, 130 on Ctrl-C and 143 on SIGTERM."""
    log = logging.getLogger("jtdnet")
    handler, level = _Messages(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        app.suppress_keyboard_interrupt = False
        with sigterm_as_interrupt():
            app(arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        return _fail(f"error: {error}", 2)
    except jtdnet.InputError as error:  # apart, since naming it loads NumPy
        return _fail(f"error: {error}", 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"error: {error}. What was saved is intact; mend this and run it again.", 1)
    except KeyboardInterrupt as stop:
        code = 143 if isinstance(stop, Terminated) else 130
        return _fail("Interrupted. What was saved is intact, and a sweep resumes from it.", code)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


class _Messages(logging.Handler):
    """What a command says of its work is output; warnings go with errors."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            print(record.getMessage(), flush=True)
        else:
            label = "" if record.name == "jtdnet.compiling" else "warning: "
            print(f"{label}{record.getMessage()}", file=sys.stderr, flush=True)


def _fail(message: str, code: int) -> int:
    print(message, file=sys.stderr)
    return code
