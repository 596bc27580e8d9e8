"""Beams with derivatives, certificates, baselines, files, commands and sweeps."""

import h5py
import jax
import numpy as np
import pytest
import scipy.io

import wpcn_jax as wpcn
from tests import beam_oracle as oracle
from tests.beams.test_optima import CASES, fields_of, general, solve
from tests.problems import PAPER, approx
from tests.studies.examples import tables
from wpcn_jax.schemes.catalogue import SCHEMES
from wpcn_jax.studies.network import problem_of

OUTPUTS = ("throughput", "multiplier", "power", "tau0", "tau", "rates", "beam")
CHANNELS = general()["channels"]


def assert_matches_differences(function, point, rng):
    def jitter(leaf):
        turn = np.exp(2j * np.pi * rng.uniform(size=leaf.shape)) if np.iscomplexobj(leaf) else 1
        return leaf * (rng.uniform(-1, 1, leaf.shape) * turn)

    direction = jax.tree.map(jitter, point)
    up, down = (
        function(jax.tree.map(lambda v, d, s=s: v + s * d, point, direction)) for s in (1e-6, -1e-6)
    )
    for name, exact in jax.jvp(function, (point,), (direction,))[1].items():
        np.testing.assert_allclose(exact, (up[name] - down[name]) / 2e-6, 1e-5, 1e-6, err_msg=name)


@jax.jit
def outputs(problem):
    return {name: getattr(found, name) for found in [solve(problem)] for name in OUTPUTS}


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [4, 2])
@pytest.mark.sampled
def test_every_output_by_every_field(antennas, rng):
    for p_avg in (0.1, 0.3, 1.3, 4):
        problem = wpcn.MultiAntennaProblem(
            **general(p_avg=p_avg, channels=CHANNELS[..., :antennas])
        )
        assert_matches_differences(outputs, problem, rng)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["joint", "strongest_node", "equal_time", "constant_power"])
@pytest.mark.sampled
def test_a_gradient_follows_the_convention_of_jax(scheme, rng):
    @jax.jit
    def loss(channels):
        problem = wpcn.MultiAntennaProblem(channels, **PAPER)
        found = (
            wpcn.solve(problem).allocation
            if scheme == "joint"
            else getattr(wpcn.baselines, scheme)(problem)
        )
        return wpcn.throughput(problem, found) + found.beam.imag.sum()

    channels = CHANNELS * np.array([1, 1, 0])[:, None]
    step = 1e-9 * rng.normal(size=(4, 3, 4, 2)).view(complex)[..., 0]
    difference = (loss(channels + step) - loss(channels - step)) / 2
    assert np.sum(np.asarray(jax.grad(loss)(channels)) * step).real == approx(difference, rel=1e-5)


@pytest.mark.slow
def test_pytorch_follows_its_own():
    torch = pytest.importorskip("torch", reason="needs the torch extra")

    def some_outputs(channels):
        found = wpcn.torch.solve(1e-3 * channels, **PAPER)
        return found.throughput, found.beam

    assert torch.autograd.gradcheck(
        some_outputs, torch.tensor(1e3 * CHANNELS[:, :2, :2], requires_grad=True)
    )


@pytest.mark.slow
def test_a_batch_with_a_bad_channel():
    batch = np.stack([CHANNELS, CHANNELS * np.nan])
    found = jax.vmap(lambda h: wpcn.solve(wpcn.MultiAntennaProblem(h, **PAPER)))(batch)
    assert found.status.tolist() == [wpcn.Status.OPTIMAL, wpcn.Status.INVALID_INPUT]


@pytest.mark.slow
def test_baselines_and_certificates():
    problem = wpcn.MultiAntennaProblem(**general())
    best, pointed = wpcn.solve(problem), wpcn.baselines.strongest_node(problem)
    strongest = CHANNELS[range(4), np.linalg.norm(CHANNELS, axis=2).argmax(axis=1)].conj()
    plain = problem.along(strongest)
    spread = plain.replace(gains=problem.gains / 4)
    for found, equal in ((pointed, plain), (wpcn.baselines.isotropic(problem), spread)):
        verdict = wpcn.certify(problem, found)
        assert verdict.feasible
        assert verdict.throughput == approx(wpcn.solve(equal).throughput, rel=1e-10)
        assert verdict.upper_bound == approx(best.throughput, rel=1e-10)
    assert wpcn.solve(problem.along(best.beam)).throughput == approx(best.throughput, rel=1e-10)

    louder = wpcn.BeamAllocation(best.power, best.tau0, best.tau, 1.1j * best.beam)
    verdict = wpcn.certify(problem, louder)
    assert (verdict.feasible, verdict.peak_power.max()) == (False, approx(0.21))
    shares = {name: np.asarray(value) for name, value in vars(louder).items()}
    assert verdict.throughput == approx(oracle.throughput(**general(), **shares))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (wpcn.baselines.printed_theorem, "printed_theorem does not work with antennas"),
        (
            lambda p: p.replace(harvester=wpcn.harvesters.Rational(1, 1)),
            "not work with a harvester",
        ),
        (lambda p: p.replace(channels=CHANNELS[0]), r"must be \(epochs, nodes, antennas\)"),
        (lambda p: p.replace(channels=CHANNELS * np.nan), r"channels\[0, 0, 0\] is nan"),
        (lambda p: p.along(np.ones(3)), "beam has shape"),
        (lambda p: wpcn.baselines.isotropic(p.along(np.ones(4))), "Give a MultiAntennaProblem"),
        (lambda _: wpcn.sweep(tables(scheme="isotropic")), "needs antennas"),
        (lambda _: wpcn.sweep(tables(nodes=200, grid={"antennas": [8]})), "at most 1,024"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(wpcn.MultiAntennaProblem(CHANNELS, **PAPER))


@pytest.mark.slow
def test_a_line_of_antennas():
    size = jax.random.key(0), 20_000, 2
    channels = np.asarray(wpcn.channels.array(*size, 3, [0, 10], k_factor=3, angle_deg=[30, -90]))
    direct = np.sqrt(0.75) * np.array([[1, 1j, -1], np.sqrt(0.1) * np.array([1, -1, 1])])
    np.testing.assert_allclose(channels.mean(axis=0), direct, atol=4 * 0.5 / np.sqrt(20_000))
    np.testing.assert_allclose(channels.var(axis=0), [[0.25] * 3, [0.025] * 3], 4 / np.sqrt(20_000))
    fewer = wpcn.channels.array(*size, 2, [0, 10], k_factor=3, angle_deg=[30, -90])
    np.testing.assert_array_equal(fewer, channels[..., :2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "circuit_power"),
    [
        ("joint", 0),
        ("joint", 1e-5),
        ("strongest-node", 0),
        ("isotropic", 0),
        ("equal-time", 0),
        ("equal-energy", 0),
    ],
)
@pytest.mark.sampled
def test_a_streamed_point_equals_solve(scheme, circuit_power):
    channel = {
        "antennas": 3,
        "model": "rician",
        "k_factor": 2,
        "path_loss_db": [58, 60],
        "shadowing_db": 2,
    }
    (result,) = wpcn.sweep(tables(33_001, 1, channel, scheme=scheme, circuit_power=circuit_power))
    problem = problem_of(result.point)
    found = SCHEMES[scheme]().run_on(problem)
    assert (result.status, problem.antennas) == (
        "feasible" if scheme == "equal-time" else "optimal",
        3,
    )
    assert result.throughput == approx(found.throughput, rel=1e-9)


def test_channels_as_people_store_them(tmp_path):
    def read(name, axes):
        return wpcn.io.read_channels(tmp_path / name, axes)

    scipy.io.savemat(tmp_path / "h.mat", {"H": CHANNELS.transpose(1, 2, 0), "fc": 2.4e9})
    np.testing.assert_array_equal(read("h.mat", "node,antenna,epoch"), CHANNELS)
    np.save(tmp_path / "sionna.npy", CHANNELS.transpose(1, 2, 0).reshape(3, 1, 1, 4, 2, 2))
    np.testing.assert_array_equal(
        read("sionna.npy", "[rx, rx_ant, tx, tx_ant, time, frequency]"), CHANNELS
    )
    with h5py.File(tmp_path / "deep.h5", "w") as file:
        file["channel"] = np.stack([0 * CHANNELS, CHANNELS]).transpose(2, 0, 3, 1)
    np.testing.assert_array_equal(read("deep.h5", "user,rx_ant=2,tx_ant,subcarrier"), CHANNELS)

    np.savez(tmp_path / "loud.npz", CHANNELS * 1e4)
    np.savez(tmp_path / "real.npz", np.abs(CHANNELS))
    for name, axes, message in (
        ("deep.h5", "user,rx_ant,tx_ant,subcarrier", "rx_ant has 2 entries"),
        ("h.mat", "node,antenna", r"shape \(3, 4, 4\)"),
        ("h.mat", "node,antena,epoch", "unknown"),
        ("h.mat", "time,antenna,epoch", "no node"),
        ("loud.npz", "epoch,node,antenna", "--normalised"),
        ("real.npz", "epoch,node,antenna", "needs phases"),
    ):
        with pytest.raises(ValueError, match=message):
            read(name, axes)
    with pytest.raises(ValueError, match=r"shape \(3, 4, 4\).*--axes node,antenna,epoch"):
        wpcn.io.read_gains(tmp_path / "h.mat")


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_beams_survive_a_file(tmp_path, suffix):
    written = wpcn.BeamAllocation(np.ones(4), np.ones(4) / 2, np.ones((4, 3)) / 6, CHANNELS[:, 0])
    wpcn.io.write_allocation(tmp_path / f"a.{suffix}", written, rates=written.tau)
    found = wpcn.io.read_allocation(tmp_path / f"a.{suffix}")
    np.testing.assert_equal(vars(found), vars(written))


@pytest.mark.slow
def test_from_a_file_to_a_checked_answer(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = fields_of(CASES[0])
    np.save("h.npy", fields.pop("channels").T)
    flags = (
        f"h.npy --axes antenna,node,time --p-avg {fields['p_avg']} --p-max 5 --noise 1e-12".split()
    )
    report = command(
        "solve", *flags, *["--json", "--out", "a.mat", "--plot", "a.png", "--beam-plot", "b.png"]
    ).json
    assert report["throughput"] == approx(CASES[0]["throughput"], rel=1e-9)
    assert (
        report["throughput"]
        > report["baselines"]["strongest-node"]
        > report["baselines"]["isotropic"]
    )
    assert command("check", *flags, "--allocation", "a.mat").status == 0
    study = {"channel": {"file": "h.npy", "axes": "antenna,node,time"}, "network": fields}
    assert wpcn.sweep(study, "out")[0].throughput == approx(report["throughput"], rel=1e-10)
    assert wpcn.sweep(study, "out")[0].row()["antennas"] == 2


def test_a_pattern_peaks_at_its_node():
    channels = wpcn.channels.array(jax.random.key(0), 1, 1, 8, 60, k_factor=1e12, angle_deg=20)
    beam = np.asarray(channels)[0].conj() / np.sqrt(8e-6)
    allocation = wpcn.BeamAllocation(np.ones(1), np.ones(1), np.zeros((1, 1)), beam)
    figure = wpcn.plot.beam_pattern(wpcn.MultiAntennaProblem(channels, **PAPER), allocation)
    pattern, node = (line.get_xydata() for line in figure.axes[0].lines)
    np.testing.assert_allclose(
        [pattern[pattern[:, 1].argmax()], node[0]], [[20, 10 * np.log10(8)]] * 2, 1e-4
    )
