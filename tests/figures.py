"""Reading a figure back."""

from itertools import combinations

from matplotlib.text import Text


def panels(figure):
    shown_texts(figure)
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def shown_texts(figure):
    """Those that are drawn, and not the labels of ticks beyond the limits."""
    if not figure.stale and "_shown_texts" in vars(figure):  # Drawing takes most of a test's time.
        return figure._shown_texts
    shown, draw = [], Text.draw

    def noting(text, renderer):
        if text.get_visible() and text.get_text():
            shown.append(text)
        draw(text, renderer)

    Text.draw = noting
    try:
        figure.canvas.draw()
    finally:
        Text.draw = draw
    figure._shown_texts = list(dict.fromkeys(shown))
    return figure._shown_texts


def words(figure):
    return " ".join(text.get_text() for text in shown_texts(figure))


def assert_tidy(figure):
    """No text is clipped or lies on another, and no panel is empty."""
    upright = [text for text in shown_texts(figure) if text.get_rotation() % 90 == 0]
    boxes = [(text.get_text(), text.get_window_extent().padded(-1.5)) for text in upright]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.get_points()), text
    for (text, box), (other, other_box) in combinations(boxes, 2):
        assert not box.overlaps(other_box), (text, other)
    assert all(ax.has_data() for ax in panels(figure))
