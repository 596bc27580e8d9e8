import jax
import pytest

import wpcn_jax as wpcn
from tests.problems import paper
from tests.studies.examples import tables
from wpcn_jax.numerics import compiling


@pytest.fixture
def clearings(tmp_path, monkeypatch):
    """With 10 mappings and the limit in the file `limit`. A clearing frees none of them."""
    cleared = []
    (tmp_path / "maps").write_text("a mapping\n" * 10)
    monkeypatch.setattr(compiling, "_MAPPINGS", tmp_path / "maps")
    monkeypatch.setattr(compiling, "_LIMIT", tmp_path / "limit")
    monkeypatch.setattr(compiling, "_SECONDS_BETWEEN_COUNTS", 0)
    monkeypatch.setattr(compiling, "_not_ours", 0)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    return cleared


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "expected"), [("1000", 0), ("15", 2), (None, 0)])
def test_a_sweep_drops_compiled_code_only_near_the_limit(limit, expected, clearings, tmp_path):
    def compile_more(*_):
        (tmp_path / "maps").write_text("a mapping\n" * (10 + 4 * bool(clearings)))

    if limit:
        (tmp_path / "limit").write_text(limit)
    study = tables(grid={"scheme": ["joint", "constant-power"]})
    assert len(wpcn.sweep(study, progress=compile_more)) == 2
    assert len(clearings) == expected


@pytest.mark.slow
@pytest.mark.parametrize("function", [wpcn.solve, wpcn.baselines.equal_time])
def test_a_loop_drops_it_too_but_not_again_in_vain(function, clearings, tmp_path):
    (tmp_path / "limit").write_text("15")
    for epochs in (7, 8, 9):
        function(paper(epochs, 3))
    assert len(clearings) == 1


def test_the_mappings_are_not_counted_in_every_call(clearings, tmp_path, monkeypatch):
    compiling.make_room_for_programs()
    (tmp_path / "limit").write_text("15")
    monkeypatch.setattr(compiling, "_SECONDS_BETWEEN_COUNTS", 1000)
    compiling.make_room_for_programs()
    assert not clearings
