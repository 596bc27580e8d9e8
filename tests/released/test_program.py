import json
import math
from pathlib import Path

import pytest

from tests.released import program, program_0_2

PARTS = [
    pytest.param(part, output, id=f"{release}-{part.__name__}")
    for release, module, output in (
        ("0.1", program, "output.json"),
        ("0.2", program_0_2, "output_0_2.json"),
    )
    for part in module.PARTS
]


CORRECTED = (
    "studies.rows[3].status",
    "studies.statuses[3]",
    "studies.rows[5]",
    "studies.results[5]",
)
"""Of 0.2's studies: equal time is no longer optimal, and online no longer overspends."""


def assert_kept(released, now, place):
    """A later release may add to a result, and keeps all that was there."""
    if place in CORRECTED:
        assert now != released, place
        return
    if isinstance(released, dict):
        for key, value in released.items():
            assert_kept(value, now[key], f"{place}.{key}")
    elif isinstance(released, list):
        for index, pair in enumerate(zip(released, now, strict=True)):
            assert_kept(*pair, f"{place}[{index}]")
    elif isinstance(released, float):
        assert now == pytest.approx(released, rel=1e-9, abs=1e-15), place
    elif released is None:
        assert now is None or math.isnan(now), place
    else:
        assert now == released, place


@pytest.mark.slow
@pytest.mark.parametrize(("part", "output"), PARTS)
def test_prints_what_it_printed_at_the_release(part, output):
    if part.__name__ == "pytorch":
        pytest.importorskip("torch", reason="needs the torch extra")
    released = json.loads(Path(__file__).with_name(output).read_text())
    assert_kept(released[part.__name__], program.output_of(part), part.__name__)
