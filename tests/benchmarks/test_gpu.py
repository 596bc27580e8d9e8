"""The GPU report's counting, and the body of the GPU check on whichever device is here."""

import sys

import pytest

import wpcn_jax as wpcn
from benchmarks.gpu import check, counting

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
  ROOT %again = (f64[], /*index=1*/s32[]) while(%s), condition=%test, body=%inner
}

ENTRY %main (x: f64[4]) -> f64[4] {
  %kept = f64[4]{0} copy(%x)
  %fixed = f64[4]{0} while(%x), condition=%test, body=%inner, backend_config={"known_trip_count":4}
  ROOT %open = (f64[], s32[]) while(%x), condition=%test, body=%outer
}
"""


def test_launches_and_loops_are_counted_outside_fusions():
    assert counting.count(PROGRAM) == counting.Counts(
        launches=6, launches_in_loops=3, loops=2, nested_loops=1, library_calls=1
    )


def test_the_check_refuses_a_cpu(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(check.jax, "default_backend", lambda: "cpu")
    monkeypatch.setattr(sys, "argv", ["check", "--out", str(tmp_path / "report.md")])
    assert check.main() == 2
    assert "only a CPU" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_check_passes_and_can_fail(monkeypatch, tmp_path):
    report = tmp_path / "report.md"
    assert check.check(report, epochs=100)
    assert report.read_text().split()[-1] == "PASSED"

    solve = wpcn.solve
    monkeypatch.setattr(wpcn, "solve", lambda problem: solve(problem.replace(efficiency=0.999)))
    assert not check.check(report, epochs=100, precisions=["float64"])
    assert "| FAILED |" in report.read_text()
