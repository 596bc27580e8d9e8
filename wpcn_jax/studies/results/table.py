"""results.csv."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wpcn_jax.io.files import atomic_write, printable
from wpcn_jax.studies.results.result import Result


def write_table(path: Path, results: Sequence[Result]) -> None:
    """Write results.csv, with one row for each point."""
    rows = [result.row() for result in results]
    text = io.StringIO()
    widest = max(rows, key=len)
    writer = csv.DictWriter(text, list(widest), lineterminator="\n")
    for row in ({name: name for name in widest}, *rows):
        writer.writerow({name: _cell(value) for name, value in row.items()})
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    """A CSV cell: the nodes' values between spaces, and no text that passes for a formula."""
    if isinstance(value, tuple):
        return " ".join(str(_cell(item)) for item in value)
    if isinstance(value, str):
        return "'" * value.lstrip().startswith(tuple("=+-@")) + printable(value)
    return value
