from unittest import mock

import pytest

from wpcn_jax.numerics import allocator


@pytest.mark.parametrize(
    ("environment", "library", "changes"),
    [
        ({}, "glibc", True),
        ({}, "", False),
        ({"WPCN_KEEP_MEMORY": "0"}, "glibc", False),
        ({"GLIBC_TUNABLES": "glibc.malloc.mmap_max=0"}, "glibc", False),
        ({"MALLOC_TOP_PAD_": "0"}, "glibc", False),
    ],
)
def test_only_an_untuned_glibc_is_changed(environment, library, changes):
    with (
        mock.patch.dict(allocator.os.environ, environment, clear=True),
        mock.patch.object(allocator.platform, "libc_ver", return_value=(library, "")),
        mock.patch.object(allocator.ctypes, "CDLL") as libc,
    ):
        allocator.let_malloc_keep_buffers.__wrapped__()
    assert libc().mallopt.called == changes
