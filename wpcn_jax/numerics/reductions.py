"""Sums and maxima, in the forms that XLA turns into few and quick kernels."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.numerics import arrays
from wpcn_jax.numerics.arrays import Scalar, Tree, constant, select
from wpcn_jax.numerics.kernels import computed_once

Rows = Float[Array, "rows length"]
Row = Float[Array, " length"]

_MOST_UNROLLED = 16
_STRIPS = 4
_TERMS_AT_ONCE = 8


def sum_rows(values: Rows) -> Row:
    return _fold_rows(jnp.add, values)


def sum_rows_once(values: Rows) -> Row:
    """`sum_rows` for a sum that several kernels read."""
    return values[0] if len(values) == 1 else computed_once(sum_rows(values))


def max_rows(values: Rows) -> Row:
    return _fold_rows(jnp.maximum, values)


def _fold_rows(combine: Callable[[Array, Array], Array], values: Rows) -> Row:
    """Reduce a short axis by elementwise steps, which XLA fuses and its reductions do not."""
    while (half := len(values) // 2) > _MOST_UNROLLED // 2:
        paired = combine(values[:half], values[half : 2 * half])
        values = jnp.concatenate([paired, values[2 * half :]])
    return functools.reduce(combine, (values[row] for row in range(len(values))))


def sum_terms(term: Callable[..., Tree], *tables: Any) -> Tree:
    """The sum of `term` over the tables' rows, a few at a time, so that no term is stored."""

    def few(tables: Any) -> Any:
        terms = (term(*arrays.rows(tables, row)) for row in range(len(tables[0])))
        return functools.reduce(operator.add, terms)

    chunks, head = divmod(len(tables[0]) - 1, _TERMS_AT_ONCE)
    total = few(jax.tree.map(lambda table: table[: head + 1], tables))
    if not chunks:
        return total
    rest = jax.tree.map(lambda t: t[head + 1 :].reshape(chunks, -1, *t.shape[1:]), tables)
    return jax.lax.scan(lambda total, tables: (total + few(tables), None), total, rest)[0]


@jax.custom_jvp
def sum_columns(values: Float[Array, "length columns"]) -> Row:
    """`sum_rows` of the transpose. XLA would store a table before it transposed it."""
    if values.shape[1] > _MOST_UNROLLED:
        return values.sum(axis=1)
    return functools.reduce(jnp.add, (values[:, column] for column in range(values.shape[1])))


# Reverse mode turns this sum into a broadcast, and the slices above into a pad for each column.
sum_columns.defjvps(lambda tangent, *_: tangent.sum(axis=1))


def sum_together(*rows: Row, cheap: bool = False) -> tuple[Scalar, ...]:
    """Several sums as one reduction. It has no derivative if `cheap`.

    A CPU stores the rows first. If each is only a few operations on stored arrays, they are
    `cheap`, and one kernel can form them all and fold their strips. For longer expressions that
    kernel would not be vectorised.
    """
    if cheap and len(rows[0]) % _STRIPS == 0:
        rows = jax.lax.reduce(
            tuple(row.reshape(_STRIPS, -1) for row in rows),
            tuple(constant(0, row) for row in rows),
            lambda one, other: tuple(map(jnp.add, one, other)),
            dimensions=[0],
        )
    return jnp.unstack(jnp.stack(rows).sum(axis=1))


def max_together(*rows: Row) -> tuple[Scalar, ...]:
    return jnp.unstack(jnp.stack(rows).max(axis=1))


def best_row(candidates: Tree, scores: Rows) -> tuple[Tree, Row]:
    """In each column, the candidate with the highest score, and that score. Rows come first."""

    def at(row: Array | int) -> tuple[Tree, Row]:
        return jax.tree.map(lambda leaf: leaf[row], candidates), scores[row]

    def better(row: Array | int, best: tuple[Tree, Row]) -> tuple[Tree, Row]:
        return select(scores[row] > best[1], at(row), best)

    if len(scores) > _MOST_UNROLLED:
        return jax.lax.fori_loop(1, len(scores), better, at(0))
    return functools.reduce(lambda best, row: better(row, best), range(1, len(scores)), at(0))
