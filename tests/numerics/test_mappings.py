import jax
import pytest

import wpcn_jax as wpcn
from tests.studies.examples import tables
from wpcn_jax.numerics import mappings


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "clearings"), [("1000", 0), ("15", 2), (None, 0)])
def test_a_sweep_drops_compiled_code_only_near_the_limit(limit, clearings, tmp_path, monkeypatch):
    cleared = []
    (tmp_path / "maps").write_text("a mapping\n" * 10)
    if limit:
        (tmp_path / "limit").write_text(limit)
    monkeypatch.setattr(mappings, "_MAPPINGS", tmp_path / "maps")
    monkeypatch.setattr(mappings, "_LIMIT", tmp_path / "limit")
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    assert len(wpcn.sweep(tables(grid={"scheme": ["joint", "constant-power"]}))) == 2
    assert len(cleared) == clearings
