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

_SECONDS_OF_PACE = 1
_SECONDS_BETWEEN_LINES = 10


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(content: dict[str, Any]) -> None:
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
def progress(things: str = "points") -> Iterator[Callable[[float, int], None]]:
    """A bar on a terminal, and a plain line now and then anywhere else."""
    from rich.console import Console  # Most commands show no progress, and need not wait for it.
    from rich.progress import BarColumn, Progress, TextColumn

    first, last_line = math.nan, -math.inf
    after_compiling: tuple[float, float] | None = None
    columns = (BarColumn(), TextColumn("{task.description}"))
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task, on_terminal = bar.add_task(""), sys.stderr.isatty()

    def report(done: float, total: int) -> None:
        nonlocal first, last_line, after_compiling
        now = time.monotonic()
        if math.isnan(first):
            first = done
            if things == "points":
                note(f"{total} points: {int(done)} stored, {total - int(done)} to compute.")
            if on_terminal and done < total:
                bar.start()
        if done == first:
            return
        # The first step waits for the compiler, so the pace is measured from its end.
        compiled_at, done_then = after_compiling = after_compiling or (now, done)
        text = f"{done / total:.0%} of {total} {things}"
        if done == total or (done > done_then and now - compiled_at > _SECONDS_OF_PACE):
            seconds = (now - compiled_at) * (total - done) / (done - done_then or 1)
            text += f", about {datetime.timedelta(seconds=round(seconds))} remaining"
        bar.update(task, completed=done, total=total, description=text)
        if not on_terminal and (now - last_line > _SECONDS_BETWEEN_LINES or done == total):
            last_line = now
            note(text)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
