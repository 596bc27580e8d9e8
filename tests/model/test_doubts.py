"""Input that is valid but probably not meant. Any other warning fails a test by itself."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import GAINS, PAPER, rayleigh


def test_a_transposed_array():
    with pytest.warns(wpcn.InputWarning, match=r"5 epochs of 1000 nodes.*gains\.T") as caught:
        problem = wpcn.Problem(rayleigh(1000, 5).T, **PAPER)
    assert caught[0].filename == __file__
    assert problem.replace(p_avg=2).nodes == wpcn.causal.init(problem)._network.nodes == 1000
    with pytest.warns(wpcn.InputWarning, match="gains.T"):
        jax.eval_shape(lambda gains: wpcn.Problem(gains, **PAPER), np.ones((1, 1000)))


@pytest.mark.parametrize("losses", [1 / rayleigh(9, 3), -10 * np.log10(rayleigh(9, 3))])
def test_path_losses_as_gains(losses):
    with pytest.warns(wpcn.InputWarning, match=r"^gains reaches.*10 \*\* \(-loss / 10\)"):
        wpcn.Problem(losses, **PAPER)
    with pytest.warns(wpcn.InputWarning, match="^uplink_gains"):
        wpcn.Problem(rayleigh(9, 3), **PAPER).replace(uplink_gains=jax.numpy.asarray(losses))


def test_what_is_meant_stays_quiet():
    assert wpcn.Problem(GAINS * 1e8, **PAPER | {"noise": 1}).nodes == 3
    assert wpcn.Problem(rayleigh(1, 30), **PAPER).nodes == 30
    assert wpcn.Problem(rayleigh(3, 200), **PAPER, node_weights=np.ones(200)).nodes == 200


def test_a_distance_below_the_reference():
    with pytest.warns(wpcn.InputWarning, match="0.1 m is below the reference"):
        np.testing.assert_allclose(wpcn.channels.distance_loss_db([0.1, 10]), [0, 60], atol=1e-12)


@pytest.mark.parametrize("status", [wpcn.Status.INACCURATE, wpcn.Status.MAX_STEPS])
def test_advice_that_every_solver_can_follow(status):
    assert "jax_enable_x64" in status.message
    assert "tolerance" not in status.message
