"""Stores what users of a release have: `python tests/released/store.py tests/released/COMMIT`.

Run it with that release installed. The folder must hold the other inputs that the commands below name.
Then take out of promised.json the members that its manual does not show.
"""

import inspect
import json
import pkgutil
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import typer

from mpccgen.cli.app import app

SMALL = "--basis 6-31g --minao sto-3g"
# Each is stored twice: finished, and cut short.
RESUMABLE = {
    "run": f"run water.xyz {SMALL} --compare ccsd-t",
    "defaults": "run water.xyz --basis 6-31g",
    "triples": "run water.xyz --basis 6-31g --method mpcc-t --frozen core",
    "variant": f"run water.xyz {SMALL} --method variant.py",
    "radical": f"run oh.xyz {SMALL} --multiplicity 2",
    "limit": "run h2.xyz --basis 'cc-pv[dt]z' --method ccsd",
    "interaction": "interaction dimer.xyz --basis 6-31g --method ccsd --frozen core",
    "reaction": f"reaction 'h2.xyz + f2.xyz -> 2 hf.xyz' {SMALL} --frozen core",
    "scan": f"scan stretch.xyz {SMALL}",
    "gradient": f"gradient hf.xyz {SMALL}",
}
# The release gave these a wrong energy.
WRONG = {
    "ghosts": "interaction dimer.xyz --basis 6-31g --frozen core",
    "core": "interaction zn_sih2.xyz --basis def2-svp --frozen core --method mp2",
    "monomer": "interaction f_water.xyz --basis cc-pvdz --frozen core --method ccsd-t",
}
OPTIMISATION = f"optimize hf.xyz {SMALL}"
DOCUMENTS = {
    "fragment": f"fragment water.xyz {SMALL}",
    "dry_run": f"run water.xyz {SMALL} --dry-run",
    "cost": "cost variant.py --brief --against mpcc --sizes o=5,v=19,I=4,A=2,Q=84",
}


def key_paths(value, prefix=""):
    """Every key of a JSON document, as in parts.plan.flops."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    return {path for key, item in value.items() for path in (prefix + key, *key_paths(item, f"{prefix}{key}."))}


def parameters(function):
    """Each one's name, kind, and default if that is a plain value."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "optional"

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def described(value):
    if inspect.isclass(value) and not issubclass(value, BaseException):
        return {"parameters": parameters(value), "members": [name for name in dir(value) if name[0] != "_"]}
    return {"parameters": parameters(value)} if inspect.isfunction(value) else {}


def public_names(manual):
    names = {}
    for module, listed in re.findall(r"(?m)^\| `(mpccgen[\w.]*)` \|([^|]*)\|", manual.read_text()):
        for name in re.findall(r"`(\w+)`", listed):
            names[f"{module}:{name}"] = described(getattr(import_module(module), name))
    return names


def generated_modules():
    modules = {}
    for package in ("mpcc", "mpcc_cc2", "ccsd", "dcsd"):
        for found in pkgutil.iter_modules(import_module(f"mpccgen.generated.{package}").__path__):
            module = import_module(f"mpccgen.generated.{package}.{found.name}")
            signature = module.SIGNATURE
            modules[module.__name__] = {
                "function": signature.function,
                "parameters": parameters(getattr(module, signature.function)),
                "arguments": {name: list(axes) for name, axes in signature.arguments.items()},
                "results": list(signature.results),
                "sizes": list(signature.sizes),
            }
    return modules


def flags():
    commands = typer.main.get_command(app).commands
    return {name: sorted(o for p in c.params for o in p.opts if o[0] == "-") for name, c in commands.items()}


def store(folder):
    def mpccgen(line):
        command = [sys.executable, "-m", "mpccgen", *shlex.split(line)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode in (0, 3), done.stderr
        return done.stdout

    def energies(document):
        runs = document.get("parts") or document.get("points") or [document]
        return [run["e_tot"] for run in runs]

    checkpoints, keys = {}, {}
    for name, line in (RESUMABLE | WRONG).items():
        document = json.loads(mpccgen(f"{line} --json --checkpoint {name}.h5"))
        checkpoints[name] = {"command": line, "e_tot": energies(document), "wrong": name in WRONG}
        if name in RESUMABLE:
            keys[line] = sorted(key_paths(document))
            mpccgen(f"{line} --max-cycle 2 --checkpoint {name}_unfinished.h5")
    mpccgen(f"{OPTIMISATION} --checkpoint optimize.h5")
    mpccgen(f"{OPTIMISATION} --max-steps 1 --checkpoint optimize_unfinished.h5")
    keys |= {line: sorted(key_paths(json.loads(mpccgen(f"{line} --json")))) for line in DOCUMENTS.values()}
    mpccgen(f"{RESUMABLE['scan']} --csv scan.csv")
    promised = {
        "checkpoints": checkpoints,
        "keys": keys,
        "flags": flags(),
        "names": public_names(Path(__file__).parents[2] / "docs" / "api.md"),
        "modules": generated_modules(),
    }
    lines = (
        f'"{part}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for part, entries in promised.items()
    )
    (folder / "promised.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
