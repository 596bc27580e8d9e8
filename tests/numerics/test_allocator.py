import pytest

from wpcn_jax.numerics import allocator


@pytest.mark.parametrize(("setting", "blocks"), [("0", 0), ("1", 1)])
def test_it_can_be_turned_off(monkeypatch, setting, blocks):
    allocated = []
    monkeypatch.setenv("WPCN_KEEP_MEMORY", setting)
    with monkeypatch.context() as patch:
        patch.setattr(allocator.np, "empty", lambda *size: allocated.append(size))
        allocator.let_malloc_keep_buffers.__wrapped__()
    assert len(allocated) == blocks
