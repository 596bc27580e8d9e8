"""Results to stdout, and notes and progress to stderr. No text is taken for markup."""

import contextlib
import datetime
import json
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from wpcn_jax.io.files import printable
from wpcn_jax.numerics.stopwatch import Stopwatch, TimeLeft

_SECONDS_BETWEEN_LINES = 10

Report = dict[str, Any]
"""What a command found, as `--json` prints it."""


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(content: Report) -> None:
    """Print strict JSON, in which a value that is not finite becomes null."""
    print(json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None), indent=2))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns that never wrap or lose digits, however narrow the terminal."""
    full = [row for row in rows if len(row) == len(rows[0])]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    encoding = sys.stdout.encoding or "utf-8"
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False))
        print(printable(line.rstrip()).encode(encoding, "backslashreplace").decode(encoding))


@contextlib.contextmanager
def progress(things: str = "points") -> Iterator[Callable[..., None]]:
    """A block of work. On a terminal, a line says what is going on. Elsewhere, a note now and then.

    It gives a function that takes how many things are done, their total, and any `TimeLeft`.
    """
    text, share, first, last_line = "", None, None, -math.inf

    def report(done: float, total: int, left: TimeLeft | None = None) -> None:
        nonlocal text, share, first, last_line
        if first is None and things == "points":
            note(f"{total} points: {int(done)} stored, {total - int(done)} to compute.")
        first, share = done if first is None else first, done / total
        text = f"{share:.0%} of {total} {things}"
        if done == first:
            return
        seconds, is_whole = left or TimeLeft(watch.read()[0] * (total - done) / (done - first))
        if is_whole or seconds >= 1:
            time_left = datetime.timedelta(seconds=round(seconds))
            text += f", {'about' if is_whole else 'at least'} {time_left} remaining"
        now = time.monotonic()
        if not on_terminal and (now - last_line > _SECONDS_BETWEEN_LINES or done == total):
            last_line = now
            note(text)

    def state() -> tuple[float | None, str]:
        doing = "Compiling" if watch.is_compiling else "Finishing" if share == 1 else "Computing"
        return share, ": ".join(filter(None, [doing, text]))

    on_terminal = sys.stderr.isatty()
    with Stopwatch() as watch, _live_line(state) if on_terminal else contextlib.nullcontext():
        yield report


def _live_line(state: Callable[[], tuple[float | None, str]]) -> contextlib.AbstractContextManager:
    """A bar and a text, which a thread redraws even while XLA holds up the main one."""
    from rich.console import Console  # Only a terminal need wait for these.
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    def line() -> Table:
        (share, text), row = state(), Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(None if share is None else 1, share or 0, width=20), text)
        return row

    console = Console(stderr=True, soft_wrap=True)
    return Live(console=console, get_renderable=line, transient=True, redirect_stdout=False)
