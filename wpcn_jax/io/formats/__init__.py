"""File formats. Each gives a `Sheet` or named `Variables`, and none knows what the numbers mean."""

from wpcn_jax.io.formats.detection import reading, sheet_in, variables_in
from wpcn_jax.io.formats.options import Decimal, Layout, Options
from wpcn_jax.io.formats.sheet import Matrix, Sheet
from wpcn_jax.io.formats.variables import Variables, chosen, listing

__all__ = [
    "Decimal",
    "Layout",
    "Matrix",
    "Options",
    "Sheet",
    "Variables",
    "chosen",
    "listing",
    "reading",
    "sheet_in",
    "variables_in",
]
