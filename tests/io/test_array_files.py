"""An array's complex channels, as simulators save them. Each refusal's remedy is followed."""

import re

import h5py
import hdf5storage
import numpy as np
import pytest

import wpcn_jax as wpcn
from wpcn_jax import io

_PARTS = np.random.default_rng(0).normal(0, 1e-3, (4, 2, 3, 2))
CHANNELS = _PARTS[..., 0] + 1j * _PARTS[..., 1]
AXES = "--axes epoch,node,antenna"


def advised_axes(wpcn_reads, line, cause):
    """The channels under the very names that the refusal gives."""
    axes = re.search(r"--axes \w+(,[\w=]+)+", wpcn_reads.refusal(line))[0]
    return wpcn_reads.follow(line, cause, axes).problem.channels


def cell_of(parts, shape):
    cell = np.empty(shape, object)
    for place, part in zip(np.ndindex(shape), parts, strict=True):
        cell[place] = part
    return cell


def test_a_complex_array_needs_its_axes_even_with_one_of_length_1(wpcn_reads, capsys):
    line = f"solve {wpcn_reads.save('h.mat', {'H': CHANNELS[0].T[None]})}"
    found = wpcn_reads.follow(line, r"shape \(1, 3, 2\)", "--axes rx_ant,tx_ant,user")
    np.testing.assert_array_equal(found.problem.channels, CHANNELS[:1])
    assert "from shape (1, 3, 2)" in capsys.readouterr().err


def test_a_real_array_shows_its_stored_shape(wpcn_reads):
    found = io.read_channel_file(wpcn_reads.save("g.npy", np.abs(CHANNELS[:, None, :, 0]) ** 2))
    assert (found.gains.shape, "stored with shape (4, 1, 2)" in found.summary) == ((4, 2), True)


def test_offloading_takes_one_antenna(wpcn_reads):
    line = f"offload {wpcn_reads.save('h.npy', CHANNELS)} {AXES}"
    found = wpcn_reads.follow(line, "one antenna", f"{AXES}=2")
    np.testing.assert_allclose(found.problem.gains, np.abs(CHANNELS[..., 1]) ** 2)


def test_real_and_imaginary_parts_on_an_axis(wpcn_reads):
    line = f"solve {wpcn_reads.save('h.npy', _PARTS)} {AXES}"
    np.testing.assert_array_equal(advised_axes(wpcn_reads, line, "imaginary parts"), CHANNELS)
    wpcn_reads.save("h.npy", _PARTS.transpose(0, 3, 2, 1))
    np.testing.assert_array_equal(io.read_channels("h.npy", "epoch,re_im,antenna,node"), CHANNELS)
    with pytest.raises(ValueError, match=r"one axis of length 2 in a real array. Move it"):
        io.read_channels("h.npy", "epoch,antenna,re_im,node")


def test_an_uplink_array(wpcn_reads):
    wpcn_reads.save("h.npy", CHANNELS.transpose(0, 2, 1).reshape(4, 1, 3, 2, 1, 1, 1))
    line = "solve h.npy --axes batch,rx,rx_ant,tx,tx_ant,time,frequency"
    np.testing.assert_array_equal(advised_axes(wpcn_reads, line, "uplink"), CHANNELS)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_cells_and_their_entries(wpcn_reads, version):
    contents = {
        "H": cell_of(CHANNELS, (1, 4)),
        "links": cell_of(CHANNELS.reshape(8, 3, 1), (4, 2)),
        "uneven": cell_of([CHANNELS, CHANNELS[0]], (2, 1)),
        "runs": cell_of([{"h": 0 * CHANNELS}, {"h": CHANNELS}], (1, 2)),
    }
    hdf5storage.savemat("h.mat", contents, format=version)

    def read(variable, axes="epoch,node,antenna"):
        return io.read_channels("h.mat", axes, variable=variable)

    for variable in ("H", "links", "runs{2}.h"):
        np.testing.assert_array_equal(read(variable), CHANNELS)
    np.testing.assert_array_equal(read("H{3}", "node,antenna"), CHANNELS[2:3])
    for entry in ("links{3,2}", "links{7}"):
        np.testing.assert_array_equal(read(entry, "antenna,node"), CHANNELS[2:3, 1:])
    for entry in ("H{0}", "H{5}", "H{2,1}"):
        with pytest.raises(ValueError, match=r"has shape \(1, 4\).*counted from 1"):
            read(entry)
    line = f"solve h.mat {AXES} --variable uneven"
    found = wpcn_reads.follow(line, r"unequal arrays.*uneven\{1\}", "--variable uneven{1}")
    np.testing.assert_array_equal(found.problem.channels, CHANNELS)


def test_the_recipe_for_deepmimo(wpcn_reads, capsys):
    """With one path, DeepMIMO gives each subcarrier the amplitude sqrt(power / 512)."""
    power, axes = np.array([1e-7, 1e-8]), "user,rx_ant,tx_ant,subcarrier"
    phases = np.exp(1j * np.arange(24)).reshape(2, 1, 3, 4)
    with h5py.File("deep.h5", "w") as file:
        file["channel"] = np.sqrt(power / 512).reshape(2, 1, 1, 1) * phases
    io.read_channels("deep.h5", axes)
    assert "--gain-scale 512" in capsys.readouterr().err
    network = {"p_avg": 1, "noise": 1e-12}
    study = wpcn.Study.from_dict(
        {"channel": {"file": "deep.h5", "axes": axes, "gain_scale": 512}, "network": network}
    )
    for channels in (
        wpcn_reads.read(f"solve deep.h5 --axes {axes} --gain-scale 512").problem.channels,
        io.read_channels("deep.h5", axes, gain_scale="27.0927 dB"),
        study.data_files.array("gains", study.points[0]),
    ):
        np.testing.assert_allclose(np.abs(channels) ** 2, np.ones((4, 2, 3)) * power[:, None], 1e-5)
    assert "Check --gain-scale" in wpcn_reads.refusal(
        f"solve deep.h5 --axes {axes} --gain-scale 120dB"
    )
    assert "above 0" in wpcn_reads.refusal(f"solve deep.h5 --axes {axes} --gain-scale -27")


@pytest.mark.parametrize(
    ("stored", "axes", "cause", "flags"),
    [
        (
            np.stack([0 * CHANNELS, CHANNELS]),
            "rx_ant,time,user,tx_ant",
            "rx_ant has 2",
            "--axes rx_ant=2,time,user,tx_ant",
        ),
        (CHANNELS, "node,antenna", r"shape \(4, 2, 3\)", AXES),
        (CHANNELS, "epoch,node,antena", "'antena' in --axes is unknown", AXES),
        (CHANNELS, "time,epoch,antenna", "no node", AXES),
    ],
)
def test_wrong_axes(wpcn_reads, stored, axes, cause, flags):
    found = wpcn_reads.follow(
        f"solve {wpcn_reads.save('h.npy', stored)} --axes {axes}", cause, flags
    )
    np.testing.assert_array_equal(found.problem.channels, CHANNELS)


def test_loud_and_real_channels(wpcn_reads):
    line = f"solve {wpcn_reads.save('h.npy', 1e4 * CHANNELS)} {AXES}"
    found = wpcn_reads.follow(line, "gain of 1 or more", "--normalised")
    np.testing.assert_array_equal(found.problem.channels, 1e4 * CHANNELS)
    wpcn_reads.save("h.npy", CHANNELS.real)
    assert "re + 1j * im" in wpcn_reads.refusal(line)
    wpcn_reads.save("h.npy", CHANNELS.real + 1j * CHANNELS.imag)
    np.testing.assert_array_equal(wpcn_reads.read(line).problem.channels, CHANNELS)
