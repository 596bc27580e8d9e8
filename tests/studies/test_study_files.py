from pathlib import Path

import pytest

import wpcn_jax as wpcn
from tests.studies.examples import TEXT, tables


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return wpcn.Study.read(tmp_path / "study.toml").points

    return read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_as_people_type_and_save_it(read, encoding):
    plain = TEXT.replace("[grid]", "circuit_power = 1e-5\n[grid]")
    typed = plain.replace("1e-5", '" 10 µW"\nScheme = " Joint "').replace("[channel]", "[Channel]")
    typed = typed.replace("1000", "1e3").replace("0.1,", '"100 mw",').replace("\n", "\r\n")
    assert read(typed, encoding) == read(plain)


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
    ],
)
def test_refusals_name_the_key(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(TEXT.replace(old, new))


def test_limits():
    many = list(range(1, 1001))
    with pytest.raises(ValueError, match="1,000,000,000 points, past the limit of 100,000"):
        wpcn.Study.from_dict(tables(grid={"p_avg": many, "p_max": many, "nodes": many}))
    with pytest.raises(ValueError, match="at most 20,000,000"):
        wpcn.Study.from_dict(tables(10**8, scheme="online"))


def test_the_example_studies_are_valid():
    paths = sorted((Path(__file__).parents[2] / "docs" / "studies").glob("*.toml"))
    assert [len(wpcn.Study.read(path).points) for path in paths] == [12, 30]
