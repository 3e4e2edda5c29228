"""The import contracts of pyproject.toml hold for the package as it is installed, with equations/ and generated/."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("importlinter")
ROOT = Path(__file__).parents[1]


@pytest.fixture
def installed(tmp_path):
    for folder, place in {"mpccgen": "", "equations": "mpccgen", "generated": "mpccgen"}.items():
        shutil.copytree(ROOT / folder, tmp_path / place / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    return tmp_path


def lint(folder):
    code = "from importlinter.cli import lint_imports_command; lint_imports_command()"
    return subprocess.run([sys.executable, "-X", "utf8", "-c", code], cwd=folder, capture_output=True, encoding="utf-8")


def test_the_contracts_hold(installed):
    done = lint(installed)
    assert done.returncode == 0, done.stdout + done.stderr


def test_they_see_equations_generated_and_imports_inside_functions(installed):
    faults = {"equations/tensors.py": "mpccgen.equations.methods", "generated/__init__.py": "mpccgen.dsl"}
    for file, module in faults.items():
        with (installed / "mpccgen" / file).open("a") as source:
            source.write(f"\ndef late():\n    import {module}\n")
    report = lint(installed).stdout
    assert "mpccgen.generated is not allowed to import mpccgen.dsl" in report
    assert "No cycles are allowed in mpccgen.equations" in report
