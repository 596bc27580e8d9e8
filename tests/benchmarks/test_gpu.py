"""The GPU report's counting, and the GPU check on whichever device is here."""

import functools
import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn
from benchmarks.gpu import check, correctness, counting, speed, turns

PROGRAM = """
%fused (a: f64[]) -> f64[] {
  ROOT %inside = f64[] copy(%a)
}

%test (s: (f64[], s32[])) -> pred[] {
  ROOT %go = pred[] fusion(%s), kind=kLoop, calls=%fused
}

%inner (s: f64[4]) -> f64[4] {
  ROOT %step = f64[4]{0} fusion(%s), kind=kLoop, calls=%fused
}

%outer (s: (f64[], s32[])) -> (f64[], s32[]) {
  %solve = f64[4]{0} custom-call(%s), custom_call_target="cusolver"
  ROOT %b = f64[] while(%s), condition=%test, body=%inner, metadata={op_name="f/loop0/x/loop1/w"}
}

ENTRY %main (x: f64[4]) -> f64[4] {
  %kept = f64[4]{0} copy(%x)
  %a = f64[] while(%x), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"4"}}
  %either = f64[4]{0} conditional(%x), branch_computations={%test, %inner}
  ROOT %c = (f64[], /*index=1*/s32[]) while(%x), condition=%test, body=%outer, op_name="f/loop0/w"
}
"""


@pytest.mark.parametrize(("repeats", "outer"), [(1, 3), (10, 30)])
def test_a_loop_counts_by_its_turns(repeats, outer):
    assert counting.count(PROGRAM, {"loop0": 3, "loop1": 2}, repeats) == counting.Counts(
        launches=1 + 4 + 1 + (outer + 1) + outer * (2 + 3),
        waits=1 + (outer + 1) + outer * 3,
        library_calls=outer,
    )


def test_turns_are_those_of_the_longest_loop_in_a_batch(monkeypatch):
    def halved(value):
        return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, value)

    def repeated(times, values):
        return jax.lax.fori_loop(0, times, lambda _, sum: sum + jax.vmap(halved)(values), values)

    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # Other tests need their programs.
    assert sorted(turns.mean_turns(repeated, (3, jnp.array([4.0, 32]))).values()) == [3, 5]


def test_the_check_refuses_a_cpu(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with pytest.raises(SystemExit):
        check.main(["--out", str(tmp_path / "report.md")])
    assert "only a CPU" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_row_that_hangs_crashes_or_is_wrong_loses_no_other(monkeypatch, tmp_path):
    calls = {
        "hangs": (time.sleep, 600),
        "crashes": (os._exit, 7),
        "raises": (int, "one"),
        "is wrong": (float, 2e-9),
        "is NaN": (float, "nan"),
        "is right": (float, 1e-9),
    }
    tests = [correctness.Test(n, "float64", 1e-9, functools.partial(*c)) for n, c in calls.items()]
    monkeypatch.setattr(check, "_at_once", lambda: 2)
    monkeypatch.setattr(correctness, "tests", lambda epochs: tests)
    report = tmp_path / "report.md"
    assert check.main(["--rehearse", "--part=correctness", "--minutes=1", f"--out={report}"]) == 1
    rows = {line.split(" | ")[0][2:]: line for line in report.read_text().splitlines()}
    assert "FAILED: It was stopped after 30 s" in rows["hangs"]
    assert "FAILED: Its process died with status 7" in rows["crashes"]
    assert "FAILED: ValueError" in rows["raises"]
    assert rows["is right"].endswith("| passed |")
    assert report.read_text().endswith("1 passed, 5 failed\n\n")


@pytest.mark.slow
def test_a_solver_that_is_a_little_wrong_fails(monkeypatch):
    test = next(test for test in correctness.tests(100) if test.name.startswith("stored, linear"))
    assert test() <= test.tolerance
    solve = wpcn.solve
    monkeypatch.setattr(wpcn, "solve", lambda problem: solve(problem.replace(efficiency=0.999)))
    assert test() > test.tolerance


@pytest.mark.slow
def test_a_short_rehearsal(tmp_path):
    report, only = tmp_path / "report.md", "^solve, 100 epochs$|(twice|resumed sweep), float64"
    pytest.importorskip("numba")
    assert check.main(["--rehearse", "--only", only, "--out", str(report)]) == 0
    assert "| fused CUDA kernel |" in report.read_text()
    assert report.read_text().endswith("7 passed, 0 failed\n\n")


def test_a_peer_that_finds_another_throughput_fails():
    trial = speed.Trial("job", "peer", None, {})
    assert check._compared(trial, (2.0, 1.0), (1.0, 1.0))[1:] == ("2", check.PASSED)
    for throughput in (1.001, np.nan):
        assert check._compared(trial, (2.0, throughput), (1.0, 1.0))[2].startswith(check.FAILED)
