"""Every example in the manual and the notebooks runs, and prints what the manual shows."""

import doctest
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import jax
import pytest

import wpcn_jax as wpcn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"(?:Save (?:this|it) as `(?P<file>[^`]+)`:\n\n)?```(?P<language>\w+)\n(?P<code>.*?)```"
    r"(?:\n\n```text\n(?P<output>.*?)```)?",
    re.S,
)


def name_of(page):
    return str(page.relative_to(ROOT))


def comparable(text):
    """The text without what depends on the machine: rounding errors, steps and last digits."""
    text = re.sub(r"-?\d\.\de-(0[6-9]|[1-9]\d)\b|0\.0e\+00", "tiny", text)
    text = re.sub(r"steps=\d+", "steps", text)
    return re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.4g}", text)


def shows(shown, printed):
    """Whether a page's output is the printed one. `...` stands for anything."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(comparable(shown), comparable(printed), flags)


def test_shown_output_may_differ_only_in_what_depends_on_the_machine():
    shown = "...\noptimal, gap 1.8e-13, throughput 4.79976\n"
    assert shows(shown, "Read a file.\noptimal, gap -2.0e-16, throughput 4.79977\n")
    for old, new in (("1.8e-13", "1.8e-03"), ("4.79976", "4.80976"), ("optimal", "feasible")):
        assert not shows(shown, shown.replace(old, new))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    ("shown_in", "name"),
    [
        *(
            ("own-code.md", name)
            for name in ("opportunistic.py", "threshold.py", "own_scheme.toml")
        ),
        *(("rates.md", name) for name in ("rates.py", "distortion.toml")),
    ],
)
def test_the_page_shows_the_files_that_run(shown_in, name):
    page, file = (ROOT / "docs" / path for path in (shown_in, f"studies/{name}"))
    assert file.read_text() in page.read_text()


def test_the_release_has_one_number():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == wpcn.__version__
    assert f"\nversion: {wpcn.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_examples_in_the_manual(page, command, capsys, tmp_path, monkeypatch):
    """Python blocks share a namespace. A `$ wpcn` line exits 0, unless its comment says so."""
    if page.name != "tutorial.md":  # That one must work outside a checkout.
        shutil.copytree(ROOT / "docs" / "studies", tmp_path / "docs" / "studies")
    monkeypatch.chdir(tmp_path)

    def run(line):
        program, *arguments = shlex.split(line, comments=True)
        if program == "wpcn":
            result, status = command(*arguments), re.search(r"# exits (\d)", line)
            assert result.status == (int(status[1]) if status else 0), result.err
            return result.err + result.out
        if program == "python":
            runpy.run_path(*arguments)
        else:
            assert program == "source"
        return ""

    namespace = {}
    for file, language, code, output in BLOCK.findall(page.read_text()):
        if file:
            Path(file).write_text(code)
        elif language == "python":
            if "import torch" in code:
                pytest.importorskip("torch", reason="needs the torch extra")
            with jax.numpy_rank_promotion("allow"):
                exec(code, namespace)
            printed = capsys.readouterr().out
            assert not output or shows(output, printed), printed
        elif language == "console":
            for line, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", code, re.M):
                printed = run(line)
                assert not shown or shows(shown, printed), printed


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.filterwarnings("ignore::DeprecationWarning:jupyter_client")
def test_notebooks(path, monkeypatch):
    import nbclient
    import nbformat

    if "stable_baselines3" in path.read_text():
        pytest.importorskip("stable_baselines3", reason="needs stable-baselines3")
    monkeypatch.setenv("TRAINING_STEPS", "8000")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
