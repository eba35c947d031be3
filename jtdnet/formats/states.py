"""How a stored state of format version 1 differs from today's."""

import re
from typing import Any

import jax

# A window of backpropagation now holds each step's true end, reset and gaps.
ADDED = re.compile(r"\.window(\[1\]\.(terminal|start|missing)|\[2\])$")


def added_in_version_2(path: Any) -> bool:
    """Whether version 1 lacks this array of a state. Its first value then stands in for it."""
    return bool(ADDED.search(jax.tree_util.keystr(path)))
