"""Runs the manual's examples. A Python block that starts with a file's name is saved, and any other is run."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mpccgen.solve.choice import choose, is_shipped

DOCS = Path(__file__).parents[2] / "docs"


def shows(output, expected):
    """Whether the line is there, with `...` for anything, and energies to 1e-6."""
    pieces = re.split(r"(\.\.\.|-?\d+\.\d{6,})", " ".join(expected.split()))
    pattern = "".join(
        re.escape(piece) if n % 2 == 0 else ".*" if piece == "..." else r"(-?\d+\.\d+)"
        for n, piece in enumerate(pieces)
    )
    energies = [float(piece) for piece in pieces[1::2] if piece != "..."]
    found = (re.fullmatch(pattern, " ".join(line.split())) for line in output.splitlines())
    return any(match and list(map(float, match.groups())) == pytest.approx(energies, abs=1.5e-6) for match in found)


def test_the_manual_is_short():
    pages = [DOCS.parent / "README.md", *DOCS.glob("*.md")]
    assert sum(len(page.read_text("utf-8").split()) for page in pages) <= 16_000


@pytest.mark.parametrize(
    "page", ["tutorial", "methods", "workbench", "language", "kernels", "deriving", "api", "excited"]
)
def test_the_examples_run(page, command, water_file, tmp_path):
    shutil.copy(water_file, tmp_path)
    blocks = re.findall(r"^```(python|console)\n(.*?)^```", (DOCS / f"{page}.md").read_text("utf-8"), re.M | re.S)
    assert blocks
    names = {"__name__": "manual"}
    for kind, block in blocks:
        if kind == "python" and (file := re.match(r"# (\w+\.py)\n", block)):
            (tmp_path / file[1]).write_text(block, encoding="utf-8")
            if "method =" in block:
                assert not is_shipped(choose(tmp_path / file[1]))
        elif kind == "python":
            exec(block, names)
        for session in re.split(r"^\$ ", block, flags=re.M)[1:] if kind == "console" else ():
            line, *expected = session.splitlines()
            program, *arguments = shlex.split(line)
            if program == "mpccgen":
                status, output, errors = command(*arguments)
            else:
                done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
                status, output, errors = done.returncode, done.stdout, done.stderr
            assert status == 0, errors
            for text in expected:
                assert shows(output, text), f"{line} does not print {text}:\n{output}"
