import csv
import os
import sys

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import wpcn_jax as wpcn
from tests.problems import rayleigh
from wpcn_jax import io
from wpcn_jax.io import files
from wpcn_jax.io.formats import workbook

GAINS = rayleigh(6, 3)


def write_hdf5(path, contents):
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            file.create_dataset(name, data=value)


WRITERS = {
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, contents: scipy.io.savemat(path, contents, do_compression=True),
    "v73.mat": lambda path, contents: hdf5storage.savemat(str(path), contents, format="7.3"),
    "plain.npz": lambda path, contents: np.savez(path, **contents),
    "packed.npz": lambda path, contents: np.savez_compressed(path, **contents),
    "plain.h5": write_hdf5,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(**contents):
        WRITERS[request.param](tmp_path / request.param, contents)
        return tmp_path / request.param

    return save


def test_the_one_matrix_beside_scalars_is_taken(saved):
    np.testing.assert_array_equal(io.read_gains(saved(noise=1e-12, h=GAINS, seed=3)), GAINS)


def test_several_matrices_are_listed(saved):
    path = saved(down=GAINS, up=2 * GAINS)
    with pytest.raises(ValueError, match=r"--variable: down \(6, 3\), up \(6, 3\)"):
        io.read_gains(path)
    with pytest.raises(ValueError, match="no array 'side'"):
        io.read_gains(path, variable="side")
    np.testing.assert_array_equal(io.read_gains(path, variable="up"), 2 * GAINS)


def test_complex_coefficients(saved, capsys):
    np.testing.assert_allclose(io.read_gains(saved(h=np.sqrt(GAINS) * (0.6 + 0.8j))), GAINS)
    assert "|h|^2" in capsys.readouterr().err


def test_integers_do_not_wrap(saved):
    gains = io.read_gains(saved(h=np.int16([[30_000, -200], [3, 4]])), unit="amplitude")
    assert gains.tolist() == [[9e8, 4e4], [9, 16]]


def test_three_axes(saved):
    stack = np.stack([GAINS, 2 * GAINS])
    with pytest.raises(ValueError, match=r"3 axes.*--axes node,antenna,epoch.*pick or reshape"):
        io.read_gains(saved(h=stack))
    np.testing.assert_array_equal(io.read_gains(saved(h=stack[1:])), 2 * GAINS)


def test_a_truncated_file(saved):
    path = saved(h=rayleigh(2000, 3))
    for size in (path.stat().st_size // 2, 100):
        os.truncate(path, size)
        with pytest.raises(ValueError, match="truncated"):
            io.read_gains(path)


def test_the_size_limit_holds_once_decompressed(saved, monkeypatch):
    path = saved(h=np.zeros((100_000, 3)))
    monkeypatch.setattr(files, "MOST_BYTES", 2**20)
    with pytest.raises(ValueError, match=r"limit of 1 MiB.*Problem"):
        io.read_gains(path)


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_matlab_structs_and_text(tmp_path, name):
    contents = {"title": "a long title", "run": {"fc": 2.4, "links": {"h": GAINS}}}
    WRITERS[name](tmp_path / name, contents)
    for variable in (None, "run.links.h"):
        np.testing.assert_array_equal(io.read_gains(tmp_path / name, variable=variable), GAINS)


def test_without_h5py_only_hdf5_is_refused(tmp_path, monkeypatch):
    for name in ("v73.mat", "v7.mat"):
        WRITERS[name](tmp_path / name, {"h": GAINS})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"pip install h5py.*save -v7"):
        io.read_gains(tmp_path / "v73.mat")
    np.testing.assert_array_equal(io.read_gains(tmp_path / "v7.mat"), GAINS)


def test_other_matlab_forms(tmp_path):
    for matrix, version in ((GAINS, "4"), (scipy.sparse.csc_matrix(GAINS), "5")):
        scipy.io.savemat(tmp_path / "h.mat", {"h": matrix}, format=version)
        np.testing.assert_array_equal(io.read_gains(tmp_path / "h.mat"), GAINS)


def test_npy(tmp_path):
    path = tmp_path / "h.npy"
    records = pd.DataFrame(GAINS).to_records(index=False)
    for array in (GAINS, np.asfortranarray(GAINS), GAINS.astype(">f8"), GAINS[:, None], records):
        np.save(path, array)
        np.testing.assert_array_equal(io.read_gains(path), GAINS)
    np.save(path, GAINS[:, 0])
    assert io.read_gains(path).shape == (6, 1)
    np.save(path, np.where(GAINS[4, 1] == GAINS, np.nan, GAINS))
    with pytest.raises(ValueError, match="row 5, column 2: nan"):
        io.read_gains(path)
    np.save(path, np.array({"h": GAINS}))
    with pytest.raises(ValueError, match="never unpickled"):
        io.read_gains(path)


def test_an_npy_file_is_judged_by_its_header_before_it_is_read(tmp_path):
    with (tmp_path / "h.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="past the limit"):
        io.read_gains(tmp_path / "h.npy")


def test_workbooks(tmp_path, monkeypatch):
    path = tmp_path / "h.xlsx"
    pd.DataFrame(GAINS).to_excel(path, startrow=2, startcol=1)
    np.testing.assert_allclose(io.read_gains(path), GAINS, rtol=1e-15)

    book = openpyxl.Workbook()
    for row in (["Run 3"], ["near", "far"], [1e-6, 2e-6], [], ["3e-6", 4e-6]):
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path)
    assert io.read_channel_file(path).names == ["near", "far"]
    assert io.read_gains(path).tolist() == [[1e-6, 2e-6], [3e-6, 4e-6]]

    for row in ([1e-6, 2e-6], ["=A1", "=B1"]):
        book["empty"].append(row)
    book.save(path)
    with pytest.raises(ValueError, match=r"several sheets.*--variable"):
        io.read_gains(path)
    with pytest.raises(ValueError, match="line 2, column 1: '=A1'"):
        io.read_gains(path, variable="empty")
    monkeypatch.setattr(workbook, "MOST_WORKBOOK_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        io.read_gains(path)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@pytest.mark.parametrize("shape", [(7, 3), (3, 3), (1, 3), (7, 1), (1, 1)])
def test_allocations_survive_exactly(tmp_path, rng, suffix, shape):
    written = wpcn.Allocation(
        rng.random(shape[0]) * 5, rng.random(shape[0]), rng.random(shape) ** 99
    )
    io.write_allocation(tmp_path / f"a{suffix}", written)
    read = io.read_allocation(tmp_path / f"a{suffix}")
    for name, values in vars(written).items():
        np.testing.assert_array_equal(getattr(read, name), values, strict=True)


def test_names_in_a_csv_stay_text(tmp_path, rng):
    written = wpcn.Allocation(np.ones(2), np.ones(2), rng.random((2, 4)))
    io.write_allocation(tmp_path / "a.csv", written, ["=1+1", 'a",=2', "b;=3\n@x", "0"])
    with (tmp_path / "a.csv").open() as file:
        header = next(csv.reader(file))
    assert header[2:] == ["tau_1 (=1+1)", 'tau_2 (a",=2)', r"tau_3 (b;=3\n@x)", "tau_4 (0)"]
    np.testing.assert_array_equal(io.read_allocation(tmp_path / "a.csv").tau, written.tau)


def test_allocations_as_others_save_them(tmp_path):
    power, tau0, tau = np.array([5.0, 0, 5]), np.array([0.2, 0, 0.3]), GAINS[:3, :2]
    scipy.io.savemat(tmp_path / "a.mat", {"result": {"P": power, "tau_0": tau0, "Tau": tau.T}})
    columns = {" TAU_2": tau[:, 1], "Tau 1": tau[:, 0], "Tau0": tau0, "Power (W)": power}
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-8-sig")
    for name in ("a.mat", "a.csv"):
        read = io.read_allocation(tmp_path / name)
        np.testing.assert_array_equal(read.tau, tau)
        np.testing.assert_array_equal([read.power, read.tau0], [power, tau0])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"power": [1.0], "tau0": [0.5]}, "one array called 'tau'"),
        ({"power": [1.0, 2], "tau0": [0.5], "tau": [[0.5]]}, "do not agree"),
        ({"format_version": 4}, "newer"),
    ],
)
def test_allocation_refusals(tmp_path, contents, message):
    np.savez(tmp_path / "a.npz", **contents)
    with pytest.raises(ValueError, match=message):
        io.read_allocation(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", power=[1.0], tau0=[0.5], tau=[[0.25]])
    assert io.read_allocation(tmp_path / "a.npz").tau.tolist() == [[0.25]]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(ValueError, match="zip"):
        io.write_allocation(tmp_path / "a.csv", wpcn.Allocation([1], [1], [[0, 0]]), ["one name"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old"}
