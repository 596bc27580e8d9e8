"""Every example in the manual, the docstrings and the notebooks runs."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import jax
import pytest

from wpcn_jax.schemes.fair import scheme as fair
from wpcn_jax.solvers import entry
from wpcn_jax.studies.running import environment

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("module", [entry, environment, pytest.param(fair, marks=pytest.mark.slow)])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("name", ["opportunistic.py", "threshold.py", "own_scheme.toml"])
def test_the_page_shows_the_files_that_run(name):
    page, file = (ROOT / "docs" / path for path in ("own-code.md", f"studies/{name}"))
    assert file.read_text() in page.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_in_the_manual(page, command, tmp_path, monkeypatch):
    """Python blocks share a namespace. A `$ wpcn` line exits 0, unless its comment says 1."""
    shutil.copytree(ROOT / "docs" / "studies", tmp_path / "docs" / "studies")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, block in re.findall(r"```(python|console)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            if "import torch" in block:
                pytest.importorskip("torch", reason="needs the torch extra")
            with jax.numpy_rank_promotion("allow"):
                exec(block, namespace)
        for line in re.findall(r"^\$ wpcn (.*)", block, re.M):
            result = command(*shlex.split(line, comments=True))
            assert result.status == int("exits 1" in line), result.err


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
