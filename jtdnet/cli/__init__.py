"""The `jtdnet` command. Only here are logging and JAX's global settings touched."""

import logging
import os
import sys
from collections.abc import Sequence

from cyclopts import CycloptsError

import jtdnet
from jtdnet.cli.commands import app


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 2 for bad input, 1 if the system fails, and 130 if interrupted."""
    log = logging.getLogger("jtdnet")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    log.addHandler(handler)
    try:
        app.suppress_keyboard_interrupt = False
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
    except KeyboardInterrupt:
        return _fail("Interrupted. What was saved is intact, and a sweep resumes from it.", 130)
    finally:
        log.removeHandler(handler)
    return 0


def _fail(message: str, code: int) -> int:
    print(message, file=sys.stderr)
    return code
