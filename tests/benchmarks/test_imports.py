"""CI runs no timing, so a renamed function could break a benchmark unseen."""

import importlib
import pkgutil

import pytest

import benchmarks

MODULES = [found.name for found in pkgutil.iter_modules(benchmarks.__path__)]


@pytest.mark.parametrize("name", sorted(set(MODULES) - {"__main__"}))
def test_a_benchmark_finds_what_it_imports(name):
    try:
        importlib.import_module(f"benchmarks.{name}")
    except ModuleNotFoundError as error:
        if error.name != "numba":
            raise
        pytest.skip("needs the bench extra")
