import subprocess
import sys
from importlib import metadata

import pytest

SCRIPT = """
import sys
from jtdnet.cli import main
code = main()
print(sorted({"jax", "numpy", "matplotlib"} & set(sys.modules)))
sys.exit(code)
"""


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        ("--help", 0, "reproduce"),
        ("--version", 0, metadata.version("jtdnet")),
        ("sweep --help", 0, "Dask scheduler"),
        ("reproduce --rusn 3", 2, "--rusn"),
        ("swep", 2, "swep"),
    ],
)
def test_help_and_typing_mistakes_load_nothing_heavy(arguments, code, text):
    line = [sys.executable, "-c", SCRIPT, *arguments.split()]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == code and text in done.stdout + done.stderr
    assert done.stdout.splitlines()[-1] == "[]"
