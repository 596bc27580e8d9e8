import jax
import numpy as np
import pytest
from scipy import stats

from wpcn_jax import channels

KEY = jax.random.key(3)


@pytest.mark.parametrize(
    ("model", "parameters", "law"),
    [
        (channels.rayleigh, {}, stats.expon()),
        (channels.rician, {"k_factor": 0}, stats.expon()),
        (channels.rician, {"k_factor": 4}, stats.ncx2(2, 8, scale=1 / 10)),
        (channels.nakagami, {"m": 0.5}, stats.gamma(0.5, scale=2)),
        (channels.nakagami, {"m": 3}, stats.gamma(3, scale=1 / 3)),
        (channels.lognormal, {"shadowing_db": 8}, stats.lognorm(0.8 * np.log(10))),
    ],
)
def test_draws_follow_their_distribution(model, parameters, law):
    gains = np.asarray(model(KEY, 20_000, 2, [60, 73], **parameters))
    for node, loss_db in enumerate([60, 73]):
        assert stats.kstest(gains[:, node] * 10 ** (loss_db / 10), law.cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(gains).statistic) < 4 / np.sqrt(len(gains))


def test_a_node_keeps_its_draws_when_others_join():
    alone, among = (channels.rayleigh(KEY, 10, nodes, 60) for nodes in (1, 4))
    np.testing.assert_array_equal(alone[:, 0], among[:, 0])


def test_float32_draws():
    assert channels.rayleigh(KEY, 10, 2, 60, np.float32).dtype == np.float32


def test_loss_from_distance():
    losses = channels.distance_loss_db([1, 10, 100], exponent=2, reference_loss_db=40)
    np.testing.assert_allclose(losses, [40, 60, 80])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: channels.rayleigh(KEY, 1e5, 1), "integer"),
        (lambda: channels.rayleigh(KEY, 5, 2, -60), "path_loss_db is -60"),
        (lambda: channels.rayleigh(KEY, 5, 2, [1, 2, 3]), r"Give shape \(2,\)"),
        (lambda: channels.nakagami(KEY, 5, 2, m=0.1), "0.5 or more"),
        (lambda: channels.distance_loss_db(0), "above 0"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
