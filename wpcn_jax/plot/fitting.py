"""Making a figure's text fit: no label past its axes, and no tick on another."""

import itertools
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, NullFormatter

_LINE_INCHES, _INCHES_BETWEEN_TICKS = 0.135, 0.04
_LONGEST_WORD, _LONGEST_UPRIGHT_LINE = 16, 30


def fit(figure: Figure, has_names: bool) -> None:
    """Wrap, turn or thin the text of a figure whose `x` has names, or else numbers."""
    rows, columns = figure.axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    if has_names:  # Before the layout, which gives up where the names are wider than the figure.
        _fit_names(figure, 0.8 * figure.bbox.width / columns, rows)
    figure.draw_without_rendering()
    height = figure.axes[0].bbox.height
    if sum(wrap(axes.yaxis.label, 0.95 * height) for axes in figure.axes):
        figure.draw_without_rendering()  # The axes are now narrower.
    added = [sum(wrap(text, 0.95 * figure.bbox.width) for text in figure.texts)]
    for axes in figure.axes:
        added.append(sum(wrap(text, axes.bbox.width) for text in (axes.title, axes.xaxis.label)))
        if not has_names:
            _thin_numbers(axes)
    figure.set_figheight(figure.get_figheight() + (added[0] + rows * max(added[1:])) * _LINE_INCHES)


def wrap(text: Text, room: float) -> int:
    """Break or else shrink a text to this many pixels, and return how many lines it gained."""
    words, is_upright = text.get_text(), text.get_rotation() == 90

    def length() -> float:
        return text.get_window_extent().size[int(is_upright)]

    for width in range(len(words) - 1, 0, -max(len(words) // 20, 1)):
        if length() <= room:
            break
        # A break inside a word could split mathematics, or a dollar sign from its escape.
        may_split = width > _LONGEST_WORD and "$" not in words
        text.set_text(textwrap.fill(words, width, break_long_words=may_split))
    text.set_fontsize(float(text.get_fontsize()) * min(room / max(length(), 1), 1))
    return text.get_text().count("\n") - words.count("\n")


def _fit_names(figure: Figure, room: float, rows: int) -> None:
    """Wrap the names where that leaves them apart. Otherwise stand them upright."""
    labels = figure.axes[-1].get_xticklabels()
    names, size = [label.get_text() for label in labels], labels[0].get_fontsize()
    each = room / len(names) - _INCHES_BETWEEN_TICKS * figure.dpi
    for label in labels:
        wrap(label, each)
    wrapped = [label.get_text() for label in labels]
    is_upright = any(t.get_fontsize() != size or t.get_text().count("\n") > 2 for t in labels)
    if is_upright:
        wrapped = [textwrap.fill(n, _LONGEST_UPRIGHT_LINE, break_long_words=False) for n in names]
    for axes in figure.axes:
        axes.set_xticks(range(len(names)), wrapped, rotation=90 * is_upright, fontsize=size)
    sizes = [label.get_window_extent().size for label in figure.axes[-1].get_xticklabels()]
    widest, tallest = np.max(sizes, axis=0)
    every = int(widest * 1.15 * len(names) // room) + 1 if is_upright else 1
    for axes in figure.axes:
        axes.set_xticks(range(0, len(names), every), wrapped[::every])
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
    space = _INCHES_BETWEEN_TICKS * labels[0].figure.dpi if labels else 0
    return any(left[1] + space > right[0] for left, right in itertools.pairwise(spans))
