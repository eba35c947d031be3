"""`draw`, apart from the drawing itself, so that naming it does not load matplotlib."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jtdnet.common.arrays import is_traced
from jtdnet.common.checks import InputError
from jtdnet.formats.output import replacing
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".svg", ".pdf")
MOST_ARROWS = 2100  # just over a binary tree of depth 10


def draw(question: Question, path: str | os.PathLike | None = None) -> "Figure":
    """Draws a question network, with an arrow from each node to whatever is in its target.

    Observations are square boxes on the left, and nodes are round. The action or option that a
    node is conditional on stands above its arrow, and a weight other than 1 below. A GVF has its
    target policy above, and its discount on a loop.

    Args:
        question: Any question network but a `function_question`, with up to 2,100 arrows.
        path: A file to save the picture in, whose name ends in .png, .svg or .pdf.

    Returns:
        A matplotlib `Figure`, which a notebook shows. It grows with the network.

    Example:
        >>> figure = jt.draw(jt.tree(jt.ring().space, 2), "tree.svg")
    """
    from jtdnet.display.diagram import diagram

    file = None if path is None else _checked_path(path)
    figure = diagram(question, _checked_question(question))
    if file:
        with replacing(file) as temporary:
            figure.savefig(temporary, format=file.suffix[1:].lower(), dpi=figure.dpi)
    return figure


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"the picture's name must end in .png, .svg or .pdf, not {str(path)!r}")
    file = Path(path).expanduser()
    if not file.parent.is_dir():
        raise InputError(f"cannot save {file}: there is no folder {file.parent}; make it first")
    if file.is_dir():
        raise InputError(f"cannot save {file}: it is a folder; choose another name")
    return file


def _checked_question(question: Question) -> LinearQuestion:
    if not isinstance(question, Question):
        raise InputError(
            "draw takes a question network, such as learner.question, "
            f"not a {type(question).__name__}"
        )
    linear = question.outcome if isinstance(question, OptionQuestion) else question
    if isinstance(question, GVFQuestion) and not is_traced(question):
        linear = question.outline()
    if not isinstance(linear, LinearQuestion):
        raise InputError(
            "questions made of functions have no arrows to draw; make them with linear_question"
        )
    if is_traced(linear):
        raise InputError("these questions' weights are traced; draw them outside jit and vmap")
    if (arrows := sum(map(len, linear.sources))) > MOST_ARROWS:
        raise InputError(
            f"a picture with {arrows:,} arrows is past the limit of {MOST_ARROWS:,}; "
            "draw a shallower network, or one about fewer observations"
        )
    return linear
