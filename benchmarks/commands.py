"""Whole commands with an empty compilation cache, beside release 0.2: the median of three turns."""

import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import ROOT, header, release, row, seconds


def timed(arguments, source):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder, "PYTHONPATH": str(source)}
        line = [sys.executable, "-m", "jtdnet", *arguments]
        return seconds(lambda: subprocess.check_output(line, cwd=folder, env=environment))[0]


if __name__ == "__main__":
    header("command", "release 0.2, s", "today, s", "ratio")
    with release() as folder:
        for source in folder, ROOT:  # as an install does
            compileall.compile_dir(Path(source, "jtdnet"), quiet=1)
        for command in "--help", "--version", "reproduce":
            turns = [[timed([command], source) for source in (folder, ROOT)] for _ in range(3)]
            before, now = np.median(turns, axis=0)
            row(f"jtdnet {command}", f"{before:.2f}", f"{now:.2f}", f"{now / before:.2f}")
