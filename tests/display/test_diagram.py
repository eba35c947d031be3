import itertools
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from helpers import LEFT_RIGHT, figure_1a
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jtdnet as jt


def texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def arrows(figure, names):
    """(from, to) for each arrow, read off the picture by the box that each end touches."""
    lines, boxes, _ = figure.axes[0].collections
    places = [(t.get_text(), t.get_position()) for t in figure.axes[0].texts]
    frames = [path.get_extents().padded(2) for path in boxes.get_paths()]

    def touched(point):
        (frame,) = (frame for frame in frames if frame.contains(*point))
        (name,) = (name for name, at in places if name in names and frame.contains(*at))
        return name

    return sorted((touched(line[0]), touched(line[-1])) for line in lines.get_segments())


def test_figure_1a_has_the_arrows_and_labels_of_the_paper():
    question = figure_1a()
    figure, names = jt.draw(question), {*question.names, "o1", "o2", "o3"}
    links = "n1 o1, n2 n1, n3 n2, n4 n4, n4 o2, n5 o3, n6 o3, n7 n4, n7 o1, n8 n4, n8 n5"
    assert arrows(figure, names) == [tuple(link.split()) for link in links.split(", ")]
    labels = sorted(text for text in texts(figure)[:-1] if text not in names)
    assert labels == ["0.1", "0.5", "0.5", "0.5", "0.5", "0.9", "a", "b"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_loops_and_a_folded_chain_keep_every_arrow():
    targets = {"a": {"b": 0.5}, "b": {"a": 0.5, "bit": 1}, "c": {"c": 1}, "d0": {"c": 1, "a": 2}}
    targets |= {f"d{k + 1}": {f"d{k}": 1} for k in range(24)}
    figure = jt.draw(jt.linear_question(LEFT_RIGHT, [jt.Node(*each) for each in targets.items()]))
    expected = sorted((node, source) for node, target in targets.items() for source in target)
    assert arrows(figure, {*targets, "bit"}) == expected
    assert figure.get_figwidth() < 12


def irregular_tree(nodes=120):
    rng, space, paths = np.random.default_rng(0), jt.Space(["forward", "right"], ["wall"]), [()]
    while len(paths) <= nodes:
        path = (space.actions[rng.integers(2)], *paths[rng.integers(len(paths))])
        paths += [path] * (path not in paths)
    name = {path: ".".join(path) or "wall" for path in paths}
    return jt.linear_question(space, [jt.Node(name[p], {name[p[1:]]: 1}, p[0]) for p in paths[1:]])


@pytest.mark.parametrize(
    "question",
    [
        irregular_tree(),
        jt.compass_questions(jt.compass().space),
        jt.discounted(LEFT_RIGHT, [0.5, 0.9999]),
    ],
    ids=["irregular", "options", "discounted"],
)
def test_no_text_covers_another_or_leaves_the_page(question):
    figure = jt.draw(question)
    renderer = FigureCanvasAgg(figure).get_renderer()
    extents = [text.get_window_extent(renderer) for text in figure.axes[0].texts]
    assert len(set(texts(figure))) > len(question)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(extents, 2))
    assert all(figure.bbox.contains(*corner) for e in extents for corner in (e.min, e.max))


def test_names_stay_text_in_every_format(tmp_path):
    question = jt.tree(jt.Space(["$\\no$", "R"], ["<b>--$x^$\x01"]), 1)
    for name, start in ("q.png", b"\x89PNG"), ("q.PDF", b"%PDF"), ("q.svg", b"<?xml"):
        figure = jt.draw(question, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    assert {"$\\no$", "<b>--$x^$\\x01"} <= set(texts(figure))
    assert not [e for e in ElementTree.parse(tmp_path / "q.svg").iter() if e.tag.endswith("}b")]


def test_what_cannot_be_drawn_is_refused(tmp_path):
    tree = jt.tree(LEFT_RIGHT, 1)
    mistakes = {
        r"must end in \.png": (tree, tmp_path / "q.gif"),
        "there is no folder": (tree, tmp_path / "none" / "q.png"),
        "such as learner.question": (jt.td(tree),),
        "made of functions": (jt.function_question(LEFT_RIGHT, ["n"], lambda o, y: o),),
        "4,094 arrows": (jt.tree(LEFT_RIGHT, 11),),
    }
    for message, arguments in mistakes.items():
        with pytest.raises(jt.InputError, match=message):
            jt.draw(*arguments)
    with pytest.raises(jt.InputError, match="traced"):
        jax.eval_shape(jt.draw, tree)
    assert not list(tmp_path.iterdir())
