"""Logs with a row for each time and node, as simulators and gateways write them."""

import dataclasses
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Int

from wpcn_jax.core.fields import Names
from wpcn_jax.io.clock import time_columns
from wpcn_jax.io.columns import data_columns, in_order_of_nodes, listed, matches, picked
from wpcn_jax.io.files import printable
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.table import Table


def refuse_log(sheet: Sheet) -> None:
    """Refuse rows with the same time that another column tells apart. They are no epochs."""
    taken = picked(dataclasses.replace(sheet, notes=[]))
    clock = _time_columns(sheet, taken)
    if not clock or (sizes := np.bincount(times := _groups(*clock.values()))).max() == 1:
        return
    others = (j for j in range(sheet.width) if j not in [*clock, *taken])
    labels = {j: _groups(sheet.columns[j]) for j in others}
    # A node comes back at other times, which a packet's number and a reading do not.
    few = {j: each for j, each in labels.items() if each.max() < 1.5 * sizes.max()}
    pairs = {j: len(np.unique(times * len(each) + each)) for j, each in few.items()}
    if pairs and pairs[column := max(pairs, key=pairs.__getitem__)] > 1.2 * len(sizes):
        fault = f"its times repeat, and column {sheet.label(column)!r} tells those rows apart"
        remedy = f"give `node_column={sheet.label(column)}`, and else `node_column=off`"
        raise ValueError(f"{fault}. If that names the node, {remedy}.")


def by_time_and_node(sheet: Sheet, node_column: str, nodes: Names) -> tuple[Table, Any, list]:
    """A log's column of readings, the row of each epoch and node, and the nodes' names.

    With no column of times, a node's readings are the epochs in turn.
    """
    column, taken = matches(sheet, node_column, "node_column")[0], picked(sheet)
    clock = _time_columns(sheet, [column, *taken])
    taken = taken or [j for j in data_columns(sheet) if j not in (column, *clock)]
    if len(taken) != 1 or taken == [column] or sheet.options.is_transposed:
        raise ValueError("a log has one column of gains. Pick it with `columns`, without `layout`.")
    table, texts = Table.at(sheet, taken), sheet.texts(column)
    node = _groups([unicodedata.normalize("NFKC", text).casefold() for text in texts])
    names = [printable(texts[row]) for row in np.unique(node, return_index=True)[1]]
    times = _groups(*clock.values()) if clock else _turns(node)
    rows = np.unique(times * len(names) + node, return_index=True)[1]
    is_again = np.bincount(rows, minlength=len(node))[:, None] == 0
    table.refuse(is_again, "repeats a time and a node. Pick one cell's or band's rows with `rows`")
    fault = f"is at a time that lacks one of the nodes {listed(names)}. Add it, or delete that time"
    table.refuse(np.bincount(times)[times, None] < len(names), fault)
    are_numbers = all(map(str.isdecimal, names))
    by_number = sorted(enumerate(names), key=lambda each: int(each[1]) if are_numbers else 0)
    order = in_order_of_nodes(dict(by_number), nodes)
    sheet.notes.append(f"its nodes are {listed(names := [names[j] for j in order])}")
    return table, rows.reshape(-1, len(names))[:, order], names


def _time_columns(sheet: Sheet, taken: list[int]) -> dict[int, list[Hashable]]:
    """The columns of the time. With no header, a first one whose values come in runs counts."""
    found = [*time_columns(sheet, taken).values()]
    if not (found or sheet.names) and min(taken, default=0) > 0:
        found = [0] * ({*np.diff(_groups(sheet.columns[0]))} == {0, 1})
    return {column: sheet.columns[column].tolist() for column in found}


def _turns(node: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """For each row, how many above it are its node's."""
    return np.argsort(np.argsort(node, kind="stable")) - np.searchsorted(np.sort(node), node)


def _groups(*columns: Iterable[Hashable]) -> Int[np.ndarray, " rows"]:
    """A number for each row's values in these columns, in the order in which they first appear."""
    seen: dict[tuple[Hashable, ...], int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in zip(*columns, strict=True)])
