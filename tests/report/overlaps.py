"""Find text that overlaps other text, strays into a neighbour's plot or leaves the canvas."""

import io
import itertools

from matplotlib.text import Text


def drawn_texts(figure, form):
    """Save the figure. Give its canvas, each Axes' box and each text that was drawn, in points."""
    boxes, frames, draw = {}, {}, Text.draw

    def spy(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            scale = 72 / figure.dpi
            boxes[text] = text.get_window_extent(renderer).get_points() * scale
            frames.update({ax: ax.bbox.get_points() * scale for ax in figure.axes})

    Text.draw = spy
    try:
        figure.savefig(io.BytesIO(), format=form)
    finally:
        Text.draw = draw
    return figure.get_size_inches() * 72, frames, boxes


def _meet(a, b, slack=0.5):
    """Whether two boxes overlap by more than `slack` points."""
    return (a[0] + slack < b[1]).all() and (b[0] + slack < a[1]).all()


def faults(figure, form="png"):
    """A sentence for each misplaced text in the figure, when it is saved in that format."""
    size, frames, texts = drawn_texts(figure, form)
    problems = [
        f"{text.get_text()!r} leaves the canvas"
        for text, box in texts.items()
        if (box[0] < -0.5).any() or (box[1] > size + 0.5).any()
    ]
    problems += [
        f"{a.get_text()!r} overlaps {b.get_text()!r}"
        for a, b in itertools.combinations(texts, 2)
        if _meet(texts[a], texts[b])
    ]
    for ax, frame in frames.items():
        its_texts = set(ax.findobj(Text))
        strays = [
            t for t in texts if t not in its_texts and ax.get_frame_on() and _meet(texts[t], frame)
        ]
        problems += [f"{text.get_text()!r} is in another plot" for text in strays]
    return problems
