"""The look that all figures share, and saving them."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from wpcn_jax.io.files import PathLike, atomic_write, known_suffix, printable

SUFFIXES = (".png", ".pdf", ".svg")

# Colours that colour-blind readers can tell apart. Markers and dashes do that in grey.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7"),
    *("#E69F00", "#56B4E9", "#882255", "#999933", "#777777", "#8C510A", "#AA4499"),
)
MARKERS = "osD^vP*Xh<>p"
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))

_COLUMN_INCHES = 3.5
_CHARACTERS_ACROSS = 62
_LONGEST_NAME = 40
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # Journals reject Type 3 fonts.
}

styled = matplotlib.rc_context(_STYLE)
"""A decorator that draws in our style, and leaves the user's settings as they were."""


def column_figure(height: float) -> Figure:
    return Figure(figsize=(_COLUMN_INCHES, height), dpi=150, layout="constrained")


def legend_below(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Add a legend below. The figure grows by its height, so that the axes keep their size."""
    longest = max(len(line) for label in labels for line in label.replace("$", "").split("\n"))
    columns = min(max(_CHARACTERS_ACROSS // (longest + 9), 1), len(labels))
    lines = -(-len(labels) // columns) * max(label.count("\n") + 1 for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.15 * lines + 0.1)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def as_text(name: object) -> str:
    """A user's name, escaped so that `$x^$` is not read as mathematics."""
    text = printable(str(name))
    return (text if len(text) <= _LONGEST_NAME else f"...{text[3 - _LONGEST_NAME :]}").replace(
        "$", r"\$"
    )


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure to a file, whole or not at all.

    Args:
        figure: Any matplotlib figure.
        path: Its suffix names the format: .png, .pdf or .svg.
    """
    suffix = known_suffix(path, SUFFIXES)
    with (
        atomic_write(path) as file,
        matplotlib.rc_context({"pdf.fonttype": _STYLE["pdf.fonttype"]}),
    ):
        figure.savefig(file, format=suffix[1:], dpi=300)
