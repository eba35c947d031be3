"""How a stored state of an earlier format version differs from today's."""

import re
from typing import Any

import jax

ADDED = {
    # A window of backpropagation holds each step's true end, reset and gaps.
    2: re.compile(r"\.window(\[1\]\.(terminal|start|missing)|\[2\])$"),
    # A learner knows whether its last step was a true end.
    3: re.compile(r"(^|^\.learner)(\.belief)?\.ended$"),
}


def added_since(version: int, path: Any) -> bool:
    """Whether that version lacks this array of a state. Its first value then stands in for it."""
    name = jax.tree_util.keystr(path)
    return any(pattern.search(name) for later, pattern in ADDED.items() if later > version)
