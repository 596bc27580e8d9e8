"""Sums and maxima, in the forms that XLA turns into few and quick kernels."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from wpcn_jax.numerics import arrays
from wpcn_jax.numerics.arrays import Scalar, Tree, constant, select
from wpcn_jax.numerics.kernels import computed_once

Rows = Float[Array, "rows length"]
Row = Float[Array, " length"]

_MOST_UNROLLED, _STRIPS = 16, 4
_TERMS_AT_ONCE = 8


def sum_rows(values: Rows) -> Row:
    return fold_rows(jnp.add, values)


def sum_rows_once(values: Rows) -> Row:
    """`sum_rows` for a sum that several kernels read."""
    return values[0] if len(values) == 1 else computed_once(sum_rows(values))


def max_rows(values: Rows) -> Row:
    return fold_rows(jnp.maximum, values)


def fold_rows(combine: Callable[[Array, Array], Array], values: Rows) -> Row:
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


def sum_together(*rows: Row) -> tuple[Scalar, ...]:
    """Several sums as one reduction. A CPU stores the rows first."""
    return jnp.unstack(jnp.stack(rows).sum(axis=1))


def sums_and_maxima(summed: Sequence[Row], compared: Sequence[Row] = ()) -> tuple[Scalar, ...]:
    """The sums of some rows and then the maxima of others, in one pass and with no derivative.

    Each row should be only a few operations on stored arrays. For longer expressions, a CPU
    would not vectorise the kernel that forms them all.
    """
    rows = (*summed, *compared)
    folds = [jnp.add] * len(summed) + [jnp.maximum] * len(compared)
    starts = [0] * len(summed) + [-jnp.inf] * len(compared)

    def folded(one: Sequence[Array], other: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(map(operator.call, folds, one, other))

    def along_first_axis(*tables: Array) -> tuple[Array, ...]:
        return jax.lax.reduce(tables, tuple(map(constant, starts, tables)), folded, dimensions=[0])

    def by_strips(*rows: Row) -> tuple[Scalar, ...]:
        # A CPU would go through a whole row one value at a time, which is slow and inexact.
        if len(rows[0]) % _STRIPS == 0:
            rows = along_first_axis(*(row.reshape(_STRIPS, -1) for row in rows))
        maxima = jnp.unstack(jnp.stack(rows[len(summed) :]).max(axis=1)) if compared else ()
        return *sum_together(*rows[: len(summed)]), *maxima

    return jax.lax.platform_dependent(*rows, cpu=by_strips, default=along_first_axis)


def best_row(candidates: Tree, scores: Rows) -> tuple[Tree, Row]:
    """In each column, the candidate with the highest score, and that score. Rows come first."""

    def at(row: Array | int) -> tuple[Tree, Row]:
        return jax.tree.map(lambda leaf: leaf[row], candidates), scores[row]

    def better(row: Array | int, best: tuple[Tree, Row]) -> tuple[Tree, Row]:
        return select(scores[row] > best[1], at(row), best)

    if len(scores) > _MOST_UNROLLED:
        return jax.lax.fori_loop(1, len(scores), better, at(0))
    return functools.reduce(lambda best, row: better(row, best), range(1, len(scores)), at(0))


class Tally(NamedTuple):
    """A running sum with Kahan's compensation. In float32, a plain one would drift and stall."""

    total: Scalar
    excess: Scalar

    @classmethod
    def zero(cls, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def plus(self, term: Scalar) -> "Tally":
        term -= self.excess
        total = computed_once(self.total + term)
        return Tally(total, (total - self.total) - term)

    def short_of(self, limit: Scalar) -> Scalar:
        """How much more fits below the limit."""
        room = limit - self.total + self.excess
        return jnp.where(room < 0, 0, room)
