"""The look that all figures share, and saving them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from wpcn_jax.io.files import FIGURE_SUFFIXES, PathLike, atomic_write, known_suffix, printable
from wpcn_jax.plot.fitting import wrap

# Colours that colour-blind readers can tell apart. Markers and dashes do that in grey.
COLOURS: tuple[str, ...] = "#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00"
COLOURS += "#56B4E9", "#882255", "#999933", "#777777", "#8C510A", "#AA4499"
MARKERS = "osD^vP*Xh<>p"
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))

LONGEST_LABEL = 200
_COLUMN_INCHES, _PAGE_INCHES = 3.5, 7.16
_CHARACTERS_IN_INCH = 17.8
_STYLE_SHEET = Path(__file__).with_name("journal.mplstyle")
_STYLE = matplotlib.rc_params_from_file(_STYLE_SHEET, use_default_template=False)

styled = matplotlib.rc_context(_STYLE)
"""A decorator that draws in our style, and leaves the user's settings as they were."""


def column_figure(height: float, columns: int = 1) -> Figure:
    """A figure one column of a journal wide, or else a page."""
    width = _COLUMN_INCHES if columns == 1 else _PAGE_INCHES
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def legend_below(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Add a legend below. The figure grows by its height, so that the axes keep their size."""
    longest = max(len(line) for label in labels for line in label.replace("$", "").split("\n"))
    across = int(_CHARACTERS_IN_INCH * figure.get_figwidth())
    for columns in range(min(max(across // (longest + 9), 1), len(labels)), 0, -1):
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        if columns == 1 or legend.get_window_extent().width < figure.bbox.width:
            break
        legend.remove()
    for text in legend.get_texts():
        wrap(text, figure.bbox.width - 0.6 * figure.dpi)
    height = legend.get_window_extent().height / figure.dpi
    figure.set_figheight(figure.get_figheight() + height + 0.05)


def as_text(name: object, longest: int = 40) -> str:
    """A user's name, escaped so that `$x^$` is not read as mathematics."""
    text = printable(str(name))
    return (text if len(text) <= longest else f"...{text[3 - longest :]}").replace("$", r"\$")


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure to a file, whole or not at all.

    Args:
        figure: Any matplotlib figure.
        path: Its suffix names the format: .png, .pdf or .svg.
    """
    suffix, fonts = known_suffix(path, FIGURE_SUFFIXES), _STYLE["pdf.fonttype"]
    with atomic_write(path) as file, matplotlib.rc_context({"pdf.fonttype": fonts}):
        figure.savefig(file, format=suffix[1:], dpi=300)
