from pathlib import Path

import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.studies.examples import TEXT, tables


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return wpcn.Study.read(tmp_path / "study.toml").points

    return read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_as_people_type_and_save_it(read, encoding):
    plain = TEXT.replace("[grid]", "circuit_power = 1e-5\n[grid]")
    typed = plain.replace("1e-5", '" 10 µW"\nScheme = " Joint "').replace("[channel]", "[Channel]")
    typed = typed.replace("1000", "1e3").replace("0.1,", '"100 mw",').replace("\n", "\r\n")
    assert read(typed, encoding) == read(plain)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_study_is_utf_8(read, encoding):
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read(f"# 10 µW\n{TEXT}", encoding)


def test_lists_are_per_node_outside_the_grid():
    channel = {"distance": [5, 10], "model": "rician"}
    grid = {"k_factor": [1, [2, 3]], "scheme": ["joint", "fair"], "alpha": [1, 2]}
    points = wpcn.Study.from_dict(tables(channel=channel, grid=grid)).points
    assert {point.nodes for point in points} == {2}
    assert [(p.k_factor, p.alpha) for p in points] == [
        (k_factor, alpha) for k_factor in [(1,), (2, 3)] for alpha in (None, 1, 2)
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("noise", "nosie", "'nosie' is not a key in \\[network\\]. Did you mean 'noise'"),
        ("[network]", "[netwrok]", "Did you mean 'network'"),
        ("path_loss_db = 60", "p_max = 5", "It belongs in \\[network\\]"),
        ("path_loss_db = 60", "", "either path_loss_db or distance"),
        ("= 60", "= -60", "path_loss_db = -60 is refused"),
        ("= 60", '= 60\nmodel = "raleigh"', "'rayleigh'"),
        ("= 60", '= 60\nmodel = "rician"', "needs a value for k_factor"),
        ("= 60", "= 60\nm = 2", 'm has an effect only with model = "nakagami"'),
        ("dBm", "dB", "noise = .* no known unit"),
        ('"-90 dBm"', "-90", "noise = -90 is refused"),
        ('"-90 dBm"', "-90 dBm", "straight quotes"),
        ('noise = "-90 dBm"', "", "noise is missing"),
        ("[grid]", "p_avg = 1\n[grid]", "both in \\[grid\\] and outside"),
        ("[grid]", "", "list them in \\[grid\\]"),
        ("[grid]", "nodes = 3\nefficiency = [1, 1]\n[grid]", "efficiency has 2 values"),
        ("[grid]", "p_max = 5\npeak_ratio = 5\n[grid]", "not both"),
        ("[0.1, 1]", "[]", "empty"),
        ("[0.1, 1]", "[0]", "Give p_max"),
        ("[0.1, 1]", "[nan]", "finite"),
        ("[0.1, 1]", '["5 MW"]', "megawatts"),
        ("1000", "true", "epochs = True"),
        ("1000", "10.5", "epochs = 10.5"),
        ("1000", "1e15", "epochs"),
        ("seed = 7", "topologies = 5", 'topologies has an effect only with placement = "disc"'),
        ("path_loss_db = 60", 'placement = "disc"', "needs a value for radius"),
        ("path_loss_db = 60", 'placement = "disc"\nradius = 0.5', "below min_distance"),
        ("= 60", '= 60\nplacement = "disc"\nradius = 5', "or placement or file"),
        ("= 60", '= 60\nmodel = "static"\nshadowing_db = 3', "has no shadowing"),
        ("= 60", '= 60\nvariable = "h"', "Add file"),
        ("[grid]", 'bandwidth = "1 Mbit"\n[grid]', "unit of frequency"),
        ("[grid]", "efficiency = { from = 0, to = 1, count = 2 }\n[grid]", "belongs in \\[grid"),
        ("[0.1, 1]", "{ from = 1, to = 2 }", "range of p_avg .* count or step"),
        ("[0.1, 1]", "{ from = 1, to = 2, count = 1e9 }", "from 2 to 100,000"),
        ("[0.1, 1]", "{ from = 1, to = 2, step = 0 }", "past the limit"),
        ("[0.1, 1]", "{ from = 1, to = inf, count = 3 }", "not a finite number"),
        ("[0.1, 1]", '{ from = "0 dBm", to = 40, count = 3 }', "only one of its ends"),
        ("[0.1, 1]", '{ from = "0 dBm", to = "9 dBm", step = "1 mW" }', "not in that unit"),
        ("[0.1, 1]", '{ from = 0, to = 1, count = 3, scale = "log" }', "ends above 0"),
        ("[0.1, 1]", '[1]\n[plot]\nx = "nodes"', "not a key of \\[grid"),
        ("[0.1, 1]", '[1]\n[plot]\ny = "thruput"', "Did you mean 'throughput'"),
        ("[0.1, 1]", '[1]\n[plot]\ny = "outage"', "needs outage_rate"),
        ("[0.1, 1]", '[1]\n[plot]\nlog_y = "yes"', "true or false"),
        ("[0.1, 1]", '["1 dBm", "2 dBm"]\n[plot]\nlog_x = true', "logarithmic already"),
    ],
)
def test_refusals_name_the_key(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("key", "given", "listed"),
    [
        ("p_avg", {"from": "0 dBm", "to": "10 dBW", "count": 3}, ["0 dBm", "20 dBm", "40 dBm"]),
        ("p_avg", {"from": "9 dBm", "to": "2 dBm", "step": "3 dB"}, ["9 dBm", "6 dBm", "3 dBm"]),
        ("p_avg", {"from": 0.1, "to": 0.3, "step": "100 mW"}, [0.1, 0.2, 0.3]),
        ("p_avg", {"from": "1 mW", "to": 10, "count": 3, "scale": "log"}, [1e-3, 0.1, 10]),
        ("p_avg", np.array([0.5, 2]), [0.5, 2]),
        ("nodes", {"from": 2, "to": 4}, [2, 3, 4]),
        ("nodes", range(1, 6, 2), [1, 3, 5]),
        ("nodes", [np.int64(2)], [2]),
        ("efficiency", np.array([[0.5, 1], [1, 1]]), [[0.5, 1], [1, 1]]),
    ],
)
def test_ranges_and_arrays_are_lists(key, given, listed):
    first, second = (wpcn.Study.from_dict(tables(grid={key: v})) for v in (given, listed))
    assert first.points == second.points


def test_limits():
    with pytest.raises(ValueError, match="limit of 100,000 values"):
        wpcn.Study.from_dict(tables(grid={"p_avg": range(10**30)}))
    disc = {"placement": "disc", "radius": 5}
    with pytest.raises(ValueError, match="placement holds all epochs"):
        wpcn.Study.from_dict(tables(10**8, channel=disc))
    with pytest.raises(ValueError, match="topologies = 10000000 is refused"):
        wpcn.Study.from_dict(tables(channel=disc) | {"topologies": 10**7})
    many = list(range(1, 1001))
    with pytest.raises(ValueError, match="1,000,000,000 points, past the limit of 100,000"):
        wpcn.Study.from_dict(tables(grid={"p_avg": many, "p_max": many, "nodes": many}))
    with pytest.raises(ValueError, match="at most 20,000,000"):
        wpcn.Study.from_dict(tables(10**8, scheme="online"))


def test_the_example_studies_are_valid():
    paths = sorted((Path(__file__).parents[2] / "docs" / "studies").glob("*.toml"))
    sizes = [len(wpcn.Study.read(path).points) for path in paths]
    assert sizes == [6, 10, 9, 21, 42, 21, 82, 12, 28, 16, 21, 28, 28, 49, 11]
