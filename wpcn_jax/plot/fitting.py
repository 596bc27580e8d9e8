"""Making a figure's text fit: no label past its axes, and no tick on another."""

import itertools
import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, NullFormatter

_SPACE_BETWEEN_TICKS = 0.04
"""In inches."""
_LONGEST_WORD, _LONGEST_UPRIGHT_LINE = 16, 30


def fit(figure: Figure, has_names: bool) -> None:
    """Wrap, turn or thin the text of a figure whose `x` has names, or else numbers."""
    if has_names:  # Before the layout, which gives up where the names are wider than the figure.
        room = 0.8 * figure.get_figwidth() / figure.axes[0].get_gridspec().ncols  # type: ignore[union-attr]
        _fit_names(figure, room * figure.dpi)
    titles = [
        each for axes in figure.axes for each in (axes.title, axes.xaxis.label, axes.yaxis.label)
    ]
    for text in (*titles, *figure.texts):
        text.set_in_layout(False)
    figure.draw_without_rendering()
    for axes in figure.axes:
        for text in (axes.title, axes.xaxis.label):
            wrap(text, axes.bbox.width)
        wrap(axes.yaxis.label, 0.9 * axes.bbox.height)
        if not has_names:
            _thin_numbers(axes)
    for text in figure.texts:
        wrap(text, 0.95 * figure.bbox.width)
    for text in (*titles, *figure.texts):
        text.set_in_layout(True)


def wrap(text: Text, room: float) -> None:
    """Break a text between words until it is at most this many pixels long, or else shrink it."""
    words, is_upright = text.get_text(), text.get_rotation() == 90

    def length() -> float:
        return text.get_window_extent().size[int(is_upright)]

    for width in range(len(words) - 1, 0, -max(len(words) // 20, 1)):
        if length() <= room:
            return
        # A break inside a word could split mathematics, or a dollar sign from its escape.
        may_split = width > _LONGEST_WORD and "$" not in words
        text.set_text(textwrap.fill(words, width, break_long_words=may_split))
    text.set_fontsize(float(text.get_fontsize()) * min(room / max(length(), 1), 1))


def _fit_names(figure: Figure, room: float) -> None:
    """Wrap the names where that leaves them apart. Otherwise stand them upright."""
    labels = figure.axes[-1].get_xticklabels()
    names, size = [label.get_text() for label in labels], labels[0].get_fontsize()
    each = room / len(names) - _SPACE_BETWEEN_TICKS * figure.dpi
    for label in labels:
        wrap(label, each)
    wrapped = [label.get_text() for label in labels]
    is_upright = any(t.get_fontsize() != size or t.get_text().count("\n") > 2 for t in labels)
    if is_upright:
        wrapped = [
            textwrap.fill(name, _LONGEST_UPRIGHT_LINE, break_long_words=False) for name in names
        ]
    for axes in figure.axes:
        axes.set_xticks(range(len(names)), wrapped, rotation=90 * is_upright, fontsize=size)
    widest, tallest = (
        max(label.get_window_extent().size[side] for label in figure.axes[-1].get_xticklabels())
        for side in (0, 1)
    )
    every = int(widest * 1.15 * len(names) // room) + 1 if is_upright else 1
    for axes in figure.axes:
        axes.set_xticks(range(0, len(names), every), wrapped[::every])
    rows = figure.axes[0].get_gridspec().nrows  # type: ignore[union-attr]
    figure.set_figheight(figure.get_figheight() + rows * max(tallest / figure.dpi - 0.15, 0))


def _thin_numbers(axes: Axes) -> None:
    while _overlap(labels := _labels_within(axes)):
        ticks = [label.get_position()[0] for label in labels]
        if axes.get_xscale() == "log":  # Its labels may be minor ones.
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(FixedLocator(ticks[::2]))


def _labels_within(axes: Axes) -> list[Text]:
    low, high = sorted(axes.get_xlim())
    labels = (each for each in axes.get_xticklabels(which="both") if each.get_text())
    placed = {each.get_position()[0]: each for each in labels}
    return [placed[at] for at in sorted(placed) if low <= at <= high]


def _overlap(labels: list[Text]) -> bool:
    spans = sorted(tuple(label.get_window_extent().intervalx) for label in labels)
    space = _SPACE_BETWEEN_TICKS * labels[0].figure.dpi if labels else 0  # type: ignore[union-attr]
    return any(left[1] + space > right[0] for left, right in itertools.pairwise(spans))
