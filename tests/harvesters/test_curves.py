"""The curves themselves: their values, their checks, their files and their fits."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import rectifier_oracle as oracle
from tests.harvesters.test_optima import CURVES
from tests.problems import PAPER, rayleigh
from tests.studies.examples import tables
from wpcn_jax.file_kinds import parse_harvester
from wpcn_jax.harvesters import Clipped, Logistic, Measured, Rational, fit
from wpcn_jax.models.harvesters.built_in import HARVESTERS

INPUTS = np.append(0, np.geomspace(1e-14, 1, 200))


@pytest.mark.parametrize("kind", CURVES)
def test_values(kind):
    curve = HARVESTERS[kind](*CURVES[kind])
    np.testing.assert_allclose(curve(INPUTS), oracle.harvest(kind, CURVES[kind], INPUTS), 1e-12)


@pytest.mark.slow
def test_the_bounds_on_an_s_curve_hold(rng):
    curve = Logistic(*CURVES["logistic"]).prepared(float)
    start, end = rng.uniform(1e-3, 5e-3, (2, 100))
    inside = np.linspace(start, end, 400)
    slope = jax.vmap(jax.vmap(jax.grad(curve)))
    slopes, curvatures = jax.jvp(slope, (inside,), (np.ones_like(inside),))
    np.testing.assert_allclose(curve.slope_range(start, end), [slopes.min(0), slopes.max(0)], 1e-3)
    np.testing.assert_allclose(curve.most_curvature(start, end), curvatures.max(0), 2e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Logistic(-20, 6400, 0.003), "saturation is -20.* Convert dBm"),
        (lambda: Rational("1 mW", 1), "not numbers.* in watts"),
        (lambda: Clipped(2e-3, 1e-3), "saturation above the sensitivity"),
        (lambda: Measured([1, 2], [0.5]), "the same number"),
        (lambda: Measured([1e-3], [0.4]), "more than was received"),
        (lambda: Measured([1, 2, 1], [0.1, 0.5, 0.2]), "several frequencies"),
        (lambda: wpcn.Problem([[1e-3]], **PAPER, harvester=np.tanh), "Give one from"),
        (lambda: parse_harvester("logistic:20mW,6400"), "SATURATION,STEEPNESS,MIDPOINT"),
        (lambda: wpcn.sweep(tables(harvester="rational", saturation=1)), "value for half_input"),
        (lambda: wpcn.sweep(tables(midpoint=1)), 'only with harvester = "logistic"'),
        (lambda: fit(Logistic, [1, 2], [0.5, 0.6]), "at least as many points"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_model_as_it_is_typed():
    for text in (
        "logistic:20mW,6400,3mW",
        "Logistic: midpoint=3 mW; saturation=0,02; steepness=6,4/mW",
    ):
        assert parse_harvester(text) == {
            "harvester": "logistic",
            **vars(Logistic(0.02, 6400, 0.003)),
        }


def test_powers_outside_the_curve_are_pointed_out():
    with pytest.warns(wpcn.InputWarning, match="below the sensitivity"):
        wpcn.Problem(rayleigh(20, 2), **PAPER, harvester=Clipped(1e-4, 1e-2))
    with pytest.warns(wpcn.InputWarning, match="above the measured range"):
        wpcn.Problem(rayleigh(20, 2), **PAPER, harvester=Measured([1e-8], [1e-9]))


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "curve.csv").write_text(text)
        return wpcn.io.read_harvester(tmp_path / "curve.csv", **options)

    return read_text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Pin (dBm),Efficiency (%)\n10,40\n0,25\n", {}),
        ("pin_dBm;eta (fraction)\n0;0,25\n10;0,4\n", {}),
        ("Input,Output\nmW,µW\n1,250\n10,4000\n", {}),
        ("Freq (MHz),RF input [dBm],PCE\n915,0,25\n915,10,40\n", {}),
        ("DC out (W),RF in (dBW)\n0.00025,-30\n0.004,-20\n", {}),
        ("0 0.25\n10 0.4\n", {"units": "dBm,fraction"}),
        ("a,b,c\n7,25,1\n7,40,10\n", {"units": ["mW", "%"], "columns": "c,b"}),
    ],
)
def test_data_sheets(read, text, options):
    np.testing.assert_allclose(read(text, **options)([1e-3, 1e-2]), [2.5e-4, 4e-3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,25\n10,40\n", "unit of column 1 is unclear|decimal"),
        ("Pin (dBm),Vout (V)\n0,1.2\n10,3.3\n", "unit of column 2"),
        ("Pin (dBm),Efficiency (%)\n0,0.25\n10,0.4\n", "unit of column 2"),
        ("Pin (mW/cm2),Efficiency (%)\n1,25\n10,40\n", "unit of column 1"),
        ("MHz,Pin (dBm),Eff (%)\n868,0,25\n915,0,30\n", "several frequencies"),
        ("Pin (dBm),868 MHz eff,915 MHz eff\n0,25,30\n", "--harvester-columns"),
        ("Pin (dBm),Efficiency (%)\n0,125\n", "more than was received"),
        ("Pin (mW),Efficiency (%)\n-10,25\n", "is negative"),
    ],
)
def test_doubtful_data_sheets(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "curve", [Logistic(1.61e-3, 1014, 4.3e-4), Rational(1e-3, 2e-3), Clipped(2e-4, 3e-3)], ids=repr
)
def test_a_fit_finds_the_curve_and_a_plot_shows_both(curve):
    received = np.geomspace(5e-5, 1e-2, 15)
    points = Measured(received, np.asarray(curve(received)))
    fitted = fit(type(curve), points)
    np.testing.assert_allclose(jax.tree.leaves(fitted), jax.tree.leaves(curve), 1e-5)
    dots, line = wpcn.plot.harvester(points, fitted).axes[0].lines
    np.testing.assert_allclose(
        np.interp(dots.get_xdata(), *line.get_data()), dots.get_ydata(), atol=1e-2
    )
