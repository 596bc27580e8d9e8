"""What the manual of each release promised: its names and arguments, its draws and its files.

`interface.json` and `points.json` were written at c5ecd73, and each folder of `allocations/` at
the commit that is its name. None of them may change.
"""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from docs.site.reference import lookup

HERE = Path(__file__).parent
INTERFACE, POINTS = (
    json.loads((HERE / f"{name}.json").read_text()) for name in ("interface", "points")
)
CHANGED_DEFAULTS = {"wpcn_jax.io.read_arrivals": {"epoch_duration": "None"}}
"""Those that docs/upgrading.md explains."""


def arguments_of(function):
    """The positional names in order, and the default of each name as text."""
    parameters = inspect.signature(function).parameters.values()
    named = [
        each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    positional = [each.name for each in named if each.kind is not each.KEYWORD_ONLY]
    return positional, {
        each.name: None if each.default is each.empty else repr(each.default) for each in named
    }


@pytest.mark.parametrize("path", INTERFACE["functions"])
def test_a_released_call_still_binds(path):
    if path.startswith("wpcn_jax.torch"):
        pytest.importorskip("torch", reason="needs the torch extra")
    found = lookup(path)
    if released := INTERFACE["functions"][path]:
        positional, defaults = arguments_of(found)
        assert positional[: len(released[0])] == released[0]
        promised = released[1] | CHANGED_DEFAULTS.get(path, {})
        assert promised.items() <= defaults.items()
        assert None not in [defaults[name] for name in defaults.keys() - released[1].keys()]


@pytest.mark.parametrize("name", INTERFACE["flags"])
def test_a_released_flag_is_still_taken(name, command):
    given = [word for flag in INTERFACE["flags"][name] for word in (flag, "1")]
    assert "No such option" not in command(name, *given, "--help").err
    assert "No such option" in command(name, *given, "--no-flag-of-ours", "--help").err


@pytest.mark.slow
def test_a_released_column_is_still_written():
    (result,) = wpcn.sweep(POINTS[0]["study"])
    assert set(INTERFACE["columns"]) <= result.row().keys()


@pytest.mark.parametrize("case", POINTS, ids=lambda case: case["about"])
def test_stored_points_keep_their_names(case):
    assert [point.name for point in wpcn.Study.from_dict(case["study"]).points] == case["names"]


@pytest.mark.parametrize("case", INTERFACE["draws"], ids=lambda case: case["fading"])
def test_a_seed_keeps_its_draws(case):
    drawn = getattr(wpcn.channels, case["fading"])(jax.random.key(5), **case["arguments"])
    np.testing.assert_allclose([np.real(drawn), np.imag(drawn)], case["parts"], 1e-12)


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("allocations/*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def test_a_stored_allocation_opens_whole(path):
    expected = {"power": [5, 0], "tau0": [0.25, 0], "tau": [[0.5, 0.25], [0.375, 0.625]]}
    expected |= {
        "beam": {"beam": [[0.6, 0.8j], [1, 0]]},
        "spent": {"spent": [[1e-6, 2e-6], [0, 3e-6]]},
    }.get(path.stem, {})
    found = wpcn.io.read_allocation(path)
    assert {name: values.tolist() for name, values in vars(found).items()} == expected


@pytest.mark.slow
def test_each_name_loads_when_it_is_the_first_to_be_used():
    names = [*wpcn.__all__, "env.step", "io.read_gains", "plot.save", "schemes.Model.BATTERIES"]
    program = (
        "import importlib, operator, sys\n"
        "for name in sys.argv[1:]:\n"
        "    for module in [m for m in sys.modules if m.startswith('wpcn_jax')]:\n"
        "        del sys.modules[module]\n"
        "    print(name, operator.attrgetter(name)(importlib.import_module('wpcn_jax')))\n"
    )
    run = subprocess.run([sys.executable, "-c", program, *names], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert [line.split()[0] for line in run.stdout.splitlines()] == names
