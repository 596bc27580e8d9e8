"""Build the manual as a site: python -m docs.site.build FOLDER

The pages stay plain Markdown, so that they read well in the repository. This copies them with
their relative places unchanged, and adds what only Sphinx needs: the contents and the reference.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import main
from sphinx.ext.autodoc.mock import mock

from docs.site import reference

ROOT = Path(__file__).parents[2]
CONTENTS = {
    "Getting started": "tutorial model choosing glossary troubleshooting gallery",
    "Using it": "files sweeps figures accuracy schemes own-code fairness efficiency cross-check "
    "derivatives learning",
    "Further models": "rates harvesters beams batteries offloading",
    "Notebooks": "../notebooks/*",
    "Methods": "methods/kkt paper methods/harvesters methods/beams methods/batteries "
    "methods/rates methods/fairness methods/offloading methods/direct",
    "Reference": "reference api/wpcn_jax api/wpcn_jax.* performance upgrading credit",
    "Development": "../CONTRIBUTING architecture",
}


def collect(source):
    for folder in ("docs", "notebooks"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("site", ".*"))
    for file in ("CONTRIBUTING.md", "CITATION.cff", "LICENSE"):
        shutil.copy(ROOT / file, source)
    index = (ROOT / "README.md").read_text(encoding="utf-8")
    for caption, pages in CONTENTS.items():
        entries = "".join(f"docs/{page}\n".replace("docs/../", "") for page in pages.split())
        index += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n:glob:\n\n{entries}```\n"
    (source / "index.md").write_text(index, encoding="utf-8")
    (source / "docs" / "api").mkdir()
    for module in reference.MODULES:
        with mock(["torch"]):  # It is large, and the docstrings need none of it.
            page = reference.page(module)
        (source / "docs" / "api" / f"{module}.rst").write_text(page)


def build(out):
    with tempfile.TemporaryDirectory() as scratch:
        source, settings = Path(scratch, "source"), Path(__file__).parent
        collect(source)
        options = ["--fail-on-warning", "--quiet", "--conf-dir", settings]
        options += ["--doctree-dir", Path(scratch, "doctrees")]
        return main([*map(str, (*options, source, out))])


if __name__ == "__main__":
    sys.exit(build(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
