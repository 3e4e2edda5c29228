"""The manual lists exactly what the package exports, and its links lead somewhere."""

import re
from collections import defaultdict
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest
from mpccgen.generated.ccsd.residual_dense import SIGNATURE

from mpccgen import InputError
from mpccgen.solve.choice import choose

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(p for d in ("docs", "examples", "benchmarks") for p in (ROOT / d).rglob("*.md"))]


def test_the_listed_names_are_the_exported_ones():
    listed = defaultdict(set)
    for module, names in re.findall(r"(?m)^\| `(mpccgen[\w.]*)` \|([^|]*)\|", (ROOT / "docs" / "api.md").read_text()):
        listed[module].update(re.findall(r"`(\w+)`", names))
    assert len(listed) == 9
    for name, names in listed.items():
        module = import_module(name)
        assert all(hasattr(module, each) for each in names)
        assert names == set(getattr(module, "__all__", names)), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], path


def test_the_code_names_only_pages_that_exist():
    sources = (
        file for folder in ("mpccgen", "equations", "benchmarks", "examples") for file in (ROOT / folder).rglob("*.py")
    )
    named = {page for file in sources for page in re.findall(r"\bdocs/[\w-]+\.md", file.read_text("utf-8"))}
    assert named and all((ROOT / page).exists() for page in named), named


def test_files_of_a_later_version_are_refused(tmp_path):
    with pytest.raises(InputError, match="newer mpccgen"):
        replace(SIGNATURE, version=SIGNATURE.version + 1)
    file = tmp_path / "later.py"
    file.write_text("from mpccgen.equations import mpcc as method\nformat_version = 2\n")
    with pytest.raises(InputError, match="format_version = 2"):
        choose(file)
