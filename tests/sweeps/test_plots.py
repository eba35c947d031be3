"""What the pictures show, and that nothing in them covers anything else."""

import itertools

import numpy as np
import pytest
from by_hand import dataset, judged

from jtdnet.display import drawing, scales
from jtdnet.sweeps.api import _draw_plots

KINDS = ["td", "_own $x^$", "tdc"]


@pytest.fixture
def draw(monkeypatch, tmp_path):
    figures = {}
    monkeypatch.setattr(drawing, "save", lambda figure, path: figures.update({path.stem: figure}))

    def drawn(runs):
        _draw_plots(*judged(runs), tmp_path, "png")
        return figures

    return drawn


def assert_apart(artists):
    for a, b in itertools.combinations(artists, 2):
        assert not a.get_window_extent().overlaps(b.get_window_extent()), (a, b)


def test_sixty_settings(draw):
    values = np.random.default_rng(0).uniform(0.2, 0.4, (3, 20, 4, 3))
    values[:2, -1] = np.inf
    values[2, -1] = 1e5
    alphas = (2.0 ** np.arange(-18, 2)).tolist()
    figures = draw(dataset(values, {"learner.kind": KINDS, "learner.alpha": alphas}))
    for figure in figures.values():
        figure.draw_without_rendering()
        legends = [*figure.legends, *filter(None, (panel.get_legend() for panel in figure.axes))]
        assert legends and all(figure.bbox.contains(*x.get_window_extent().p0) for x in legends)
        assert_apart([*legends, *figure.axes, *(panel.xaxis.label for panel in figure.axes)])

    (panel,) = figures["sensitivity"].axes
    assert panel.get_xscale() == "log" and len(panel.get_legend().get_texts()) == 3
    assert_apart(panel.get_xticklabels())
    assert 0.4 < panel.get_ylim()[1] < 2  # the run that blew up does not squash the rest
    marks = [each for each in panel.collections if each.get_gid() == drawing.MARK]
    heights = sorted(m.get_offset_transform().transform(m.get_offsets())[0, 1] for m in marks)
    assert len(heights) == 3 and min(np.diff(heights)) > 7

    chosen = values[:, :, :2, -1].mean(-1).argmin(1)
    curves = [line.get_ydata() for line in figures["methods"].axes[0].get_lines()]
    np.testing.assert_allclose(curves, values[range(3), chosen, 2:].mean(1))


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([0.25, 0.5, 1, 2], "log"),
        ([0.01, 0.03, 0.1], "log"),
        ([0, 0.001, 0.01, 0.1], "symlog"),
        ([0.1, 0.25, 0.5, 0.75, 1], "linear"),
        ([0, 0.5, 0.9, 0.99], "linear"),
        ([2, 3, 4], "linear"),
        ([-1, 1, 10, 100], "linear"),
    ],
)
def test_the_axis_suits_the_values(values, scale):
    _, (panel,) = drawing.panels(1)
    scales.scale_values(panel, values)
    assert panel.get_xscale() == scale


@pytest.mark.parametrize(
    ("axes", "names"), [({}, {"curves"}), ({"learner.kind": KINDS}, {"curves", "methods"})]
)
def test_no_picture_is_empty(draw, axes, names):
    assert set(draw(dataset(np.ones((*map(len, axes.values()), 2, 3)), axes))) == names


def test_a_pdf_embeds_fonts_that_publishers_take(tmp_path):
    (path,) = _draw_plots(*judged(dataset(np.ones((2, 3)), {})), tmp_path, "pdf")
    assert b"/FontFile2" in path.read_bytes() and b"/Type3" not in path.read_bytes()
