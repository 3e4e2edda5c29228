"""The manual lists exactly what the package exports, and its links lead somewhere."""

import re
from collections import defaultdict
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest
from mpccgen.generated.ccsd.residual_dense import SIGNATURE

from mpccgen import InputError
from mpccgen.kernels.choice import choose

ROOT = Path(__file__).parents[1]


def test_the_listed_names_are_the_exported_ones():
    listed = defaultdict(set)
    for module, names in re.findall(r"(?m)^\| `(mpccgen[\w.]*)` \|([^|]*)\|", (ROOT / "docs" / "api.md").read_text()):
        listed[module].update(re.findall(r"`(\w+)`", names))
    assert len(listed) == 9
    for name, names in listed.items():
        module = import_module(name)
        assert all(hasattr(module, each) for each in names)
        assert names == set(getattr(module, "__all__", names)), name


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], path


def test_files_of_a_later_version_are_refused(tmp_path):
    with pytest.raises(InputError, match="newer mpccgen"):
        replace(SIGNATURE, version=SIGNATURE.version + 1)
    file = tmp_path / "later.py"
    file.write_text("from mpccgen.equations import mpcc as method\nformat_version = 2\n")
    with pytest.raises(InputError, match="format_version = 2"):
        choose(file)
