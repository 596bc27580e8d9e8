"""Ordinary files that invite a wrong reading. Each remedy that is offered is followed too."""

import os
import re
import struct
import subprocess
import sys
import zipfile

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import wpcn_jax as wpcn
from tests.problems import rayleigh
from wpcn_jax import io

GAINS = rayleigh(4, 3)
LOSSES = "62.0,75.0\n58.0,81.0\n66.0,72.0\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "gains.csv").write_text(text)
        return io.read_channel_file(tmp_path / "gains.csv", **options).gains

    return read_text


def log_with(mark):
    rows = [f"{-60 - i % 7},{-70 - i % 5}" for i in range(100)]
    rows[50] = f"{mark},-71"
    return "a,b\n" + "\n".join(rows) + "\n"


@pytest.mark.parametrize("header", ["kind,site,rssi,chan,iq\n", ""])
def test_a_last_cell_with_spaces_does_not_split_the_row(read, header):
    rows = "".join(f"pkt,lab,{-60 - i},6,[{i} 3 6 9 12 15 18 21 ]\n" for i in range(6))
    for columns in ([3], ["rssi"])[: 1 + bool(header)]:
        gains = read(header + rows, columns=columns, tx_power="1W")
        np.testing.assert_allclose(gains[:, 0], 10 ** (-9 - np.arange(6) / 10))


def test_a_loss_beside_a_distance(read):
    text = "35.5,71.2\n410,98.4\n120.3,85\n260.9,93.7\n"
    with pytest.raises(ValueError, match=r"column 2 looks like a path loss.*--columns 2 --unit lo"):
        read(text)
    with pytest.raises(ValueError, match=r"line 2, column 1.*--columns"):
        read(text, unit="loss-db")
    with pytest.raises(ValueError, match=r"'distance \(m\)'.*--columns"):
        read("distance (m),loss\n35.5,71.2\n41,78.4\n", unit="loss-db")
    assert read(text, columns=[2], unit="loss-db")[0, 0] == pytest.approx(10**-7.12)


@pytest.mark.parametrize("unit", [None, "db"])
@pytest.mark.parametrize("text", [LOSSES, "0.0,0.0\n" + LOSSES], ids=["plain", "a row of zeros"])
def test_path_losses_are_not_gains(read, text, unit):
    with pytest.raises(ValueError, match="--unit loss-db"):
        read(text, unit=unit)


def test_path_losses(read):
    assert read(LOSSES, unit="loss-db")[0, 0] == pytest.approx(10**-6.2)
    assert read(LOSSES + "inf,70\n", unit="loss-db")[3, 0] == 0
    with pytest.raises(ValueError, match=r"line 1, column 1: 0 .*delete its row"):
        read("0.0,0.0\n" + LOSSES, unit="loss-db")
    with pytest.raises(ValueError, match="--unit db"):
        read("-62.0,-75.0\n-58.0,-81.0\n", unit="loss-db")


@pytest.mark.parametrize("options", [{"tx_power": "0dBm"}, {"unit": "db"}], ids=str)
@pytest.mark.parametrize("mark", [127, 0])
def test_a_mark_for_no_reading(read, mark, options):
    with pytest.raises(ValueError, match=r"line 52, column 1.*no less is received"):
        read(log_with(mark), **options)


def test_a_mark_that_is_possible_gets_a_warning(read):
    with pytest.warns(wpcn.InputWarning, match="line 52, column 1: 0 lies 30 dB"):
        assert read(log_with(0), tx_power="1W")[50, 0] == pytest.approx(1e-3)


def test_a_frequency_is_no_power(read):
    text = "0.0,-61.5,915.25\n0.4,-63,921.75\n1.5,-60,903.5\n"
    with pytest.raises(ValueError, match=r"column 3: 915.25.*--columns"):
        read(text, tx_power="1W")
    assert read(text, tx_power="1W", columns=[2])[2, 0] == pytest.approx(1e-9)


def test_minus_infinite_decibels_are_no_signal(read):
    text = "a,b\n-60,-70\n-inf,-72\n-63,-68\n"
    assert read(text, unit="db")[1, 0] == read(text, tx_power=1)[1, 0] == 0
    with pytest.raises(ValueError, match="inf is not a finite"):
        read(text.replace("-inf", "inf"), unit="db")


def test_normalised_gains_stay_readable(read, command, tmp_path):
    gains = rayleigh(200, 2) * 1e6
    decibels = "".join(f"{a!r},{b!r}\n" for a, b in (10 * np.log10(gains)).tolist())
    np.testing.assert_allclose(read(decibels, unit="db"), gains)
    assert read(LOSSES, unit="linear")[0, 0] == 62
    assert read(LOSSES, unit="db", normalised=True)[0, 0] == pytest.approx(10**6.2)

    np.savetxt(tmp_path / "db.txt", 10 * np.log10(GAINS * 1e6))
    solve = ("solve", tmp_path / "db.txt", "--unit", "db", "--p-avg", 1, "--p-max", 5)
    refused = command(*solve, "--noise", "1e-12")
    assert (refused.status, "--normalised" in refused.err) == (2, True)
    for flags in (("--noise", "1e-12", "--normalised"), ("--noise", "1")):
        result = command(*solve, *flags)
        assert (result.status, "Warning" in result.err) == (0, False)


@pytest.mark.parametrize("units", ["dBm,dBm", "-,-", "(dBm),(dBm)", ",dBm"])
def test_a_row_of_units(read, units):
    gains = read(f"near,far\n{units}\n-60,-70\n-61,-71\n", columns=["far"], tx_power=1)
    np.testing.assert_allclose(gains, [[1e-10], [10**-10.1]])


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("calculated", [False, True])
def test_formulas_stored_as_zero(tmp_path, calculated):
    rows = [["near", "far"], [1e-6, "=A2*0"], [2e-6, "=A3*0"]]
    with (
        zipfile.ZipFile(workbook(tmp_path / "source.xlsx", rows)) as source,
        zipfile.ZipFile(tmp_path / "h.xlsx", "w") as target,
    ):
        for name in source.namelist():
            content = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name))
            target.writestr(name, content.replace(b'fullCalcOnLoad="1"', b"", calculated))
    if calculated:
        assert io.read_gains(tmp_path / "h.xlsx").tolist() == [[1e-6, 0], [2e-6, 0]]
    else:
        with pytest.raises(ValueError, match=r"line 2, column 2.*Open the file in a spreadsheet"):
            io.read_gains(tmp_path / "h.xlsx")


def test_messages_and_columns_count_alike_beside_a_margin(tmp_path):
    rows = [[None, None, -60, -70, -80], [None, None, -61, -71, -81], [None, None, -62, None, -82]]
    path = workbook(tmp_path / "h.xlsx", rows)
    with pytest.raises(ValueError, match=r"line 3, column 2 \(D\)"):
        io.read_gains(path, unit="db")
    np.testing.assert_allclose(io.read_gains(path, unit="db", columns=[1, 3])[0], [1e-6, 1e-8])


def cell_of(*parts):
    cell = np.empty((1, len(parts)), object)
    for index, part in enumerate(parts):
        cell[0, index] = part[:, None]
    return cell


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_cells(tmp_path, version):
    def saved(name, **contents):
        hdf5storage.savemat(str(tmp_path / name), contents, format=version)
        return tmp_path / name

    distances = np.array([[5.0, 6, 7]])
    path = saved("a.mat", H=cell_of(*GAINS.T), d=distances)
    with pytest.raises(ValueError, match=r"H \(4, 3\) cell, d \(1, 3\)"):
        io.read_gains(path)
    found = io.read_channel_file(path, variable="H")
    np.testing.assert_array_equal(found.gains, GAINS)
    assert "passing over d" in found.summary
    with pytest.raises(ValueError, match="cell of unequal arrays"):
        io.read_gains(saved("b.mat", H=cell_of(GAINS[:, 0], GAINS[1:, 1]), d=distances))
    beside_a_matrix = saved("c.mat", G=2 * GAINS, H=cell_of(*GAINS.T))
    np.testing.assert_array_equal(io.read_gains(beside_a_matrix), 2 * GAINS)


def matlab_object(name, kind):
    """The v5 element of a string, datetime or table. Its data live elsewhere in the file."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    def flags(code):
        return element(6, struct.pack("<II", code, 0))

    ids = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, flags(17) + texts + element(14, ids))


def test_matlab_objects(tmp_path):
    path, objects = tmp_path / "h.mat", matlab_object("a", "string") + matlab_object("b", "table")
    scipy.io.savemat(path, {"H": GAINS})
    plain = path.read_bytes()
    path.write_bytes(plain + objects)
    found = io.read_channel_file(path)
    np.testing.assert_array_equal(found.gains, GAINS)
    assert "a (string), b (table)" in found.summary
    path.write_bytes(plain[:128] + objects)
    with pytest.raises(ValueError, match=r"no numeric array, only a \(string\), b \(table\)"):
        io.read_gains(path)


def test_octave_hdf5(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        for name, kind, value in (
            ("G", b"matrix", GAINS.T),
            ("t", b"string", np.int8([[65], [6]])),
        ):
            file[f"{name}/type"], file[f"{name}/value"] = np.bytes_(kind), value
            file[name].attrs["OCTAVE_NEW_FORMAT"] = 1
    for variable in (None, "G", "G/value"):
        np.testing.assert_array_equal(io.read_gains(tmp_path / "h.h5", variable=variable), GAINS)


def test_octave_text(read):
    head = "# Created by Octave\n# name: H\n# type: {}\n# rows: 2\n# columns: 2\n"
    body = " (0.001,0.002) (0.003,-0.001)\n (0.002,0) (-0.001,0.004)\n\n\n"
    gains = read(head.format("complex matrix") + body)
    np.testing.assert_allclose(gains, [[5e-6, 1e-5], [4e-6, 17e-6]])
    with pytest.raises(ValueError, match=r"sparse matrix.*save -v7"):
        read(head.format("sparse matrix") + "1 1 1e-6\n2 2 2e-6\n")


def test_a_sparse_matrix_after_a_user_block(tmp_path):
    matrix = scipy.sparse.csc_array(GAINS * (GAINS > 5e-7))
    with h5py.File(tmp_path / "h.mat", "w", userblock_size=2048) as file:
        file["G/data"], file["G/ir"], file["G/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["G"].attrs["MATLAB_sparse"] = 4
    np.testing.assert_array_equal(io.read_gains(tmp_path / "h.mat"), matrix.toarray())


def test_hdf5_refusals_name_their_cause(tmp_path):
    path = tmp_path / "h.h5"
    with h5py.File(path, "w") as file:
        options = {"chunks": (4, 3), "compression": 40_000, "allow_unknown_filter": True}
        file.create_dataset("h", (4, 3), float, **options).id.write_direct_chunk((0, 0), bytes(9))
    with pytest.raises(ValueError, match=r"compression filter 40000.*hdf5plugin"):
        io.read_gains(path)

    with h5py.File(path, "w") as file:
        file["df/table"] = np.zeros(4, [("index", int), ("values_block_0", float, 3)])
        file["df"].attrs["pandas_type"] = np.bytes_(b"frame_table")
    with pytest.raises(ValueError, match=r'format="table".*to_csv'):
        io.read_gains(path)

    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(ValueError, match="another program has it open"):
            io.read_gains(path)
        other.communicate(b"\n", timeout=60)


def test_overwriting_keeps_the_permissions(tmp_path):
    path = tmp_path / "a.csv"
    path.touch()
    os.chmod(path, 0o640)
    io.write_allocation(path, wpcn.Allocation(1.0, [0.5], [[0.5]]))
    assert path.stat().st_mode & 0o777 == 0o640
    assert io.read_allocation(path).power.tolist() == [1]
