"""Checks on a chart as Matplotlib prints it."""

import re
from itertools import combinations

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from spreadlayer.sweep.presentation.figures.matplotlib_backend import render_figure


def assert_text_is_legible(chart):
    """Check a journal's sizes, and that no text is clipped or overlaps other text or a panel."""
    figure = render_figure(chart)
    drawn, renderer = [], FigureCanvasAgg(figure).get_renderer()
    renderer.draw_text = lambda *arguments, mtext=None, **_: drawn.append(mtext)
    figure.draw(renderer)
    texts = [text for text in dict.fromkeys(drawn) if isinstance(text, Text)]
    boxes = [text.get_window_extent(renderer).padded(-1) for text in texts]
    assert len(boxes) > 15 and min(text.get_size() for text in texts) >= 7
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    pairs = combinations(zip(texts, boxes, strict=True), 2)
    assert [(a, b) for (a, one), (b, other) in pairs if one.overlaps(other)] == []
    assert not any(box.overlaps(axes.bbox) for box in boxes for axes in figure.axes)
    width_mm, height_mm = 25.4 * figure.get_size_inches()
    assert width_mm in (pytest.approx(85), pytest.approx(178)) and height_mm < 237
    assert not re.search(r"[a-z]_[a-z]|sigma0", " ".join(text.get_text() for text in texts))
