"""Prints a pin at the lower bound of each package that pyproject.toml declares for users."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
optional = project["optional-dependencies"]
extras = [requirements for name, requirements in optional.items() if name not in ("dev", "benchmarks")]
for requirement in sum(extras, project["dependencies"]):
    if not (bounded := re.fullmatch(r"([\w.\[\]-]+)>=([\d.]+)(,.*)?", requirement)):
        raise SystemExit(f"pyproject.toml: {requirement} has no lower bound")
    print(f"{bounded[1]}=={bounded[2]}")
