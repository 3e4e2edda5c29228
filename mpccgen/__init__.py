"""A tensor-expression compiler, and MPCC coupled-cluster embedding written in it."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Resolved on first use, so that importing a generated kernel loads neither PySCF nor SymPy.
_HOMES = {
    "Fragment": "chem.orbitals.fragment",
    "InputError": "errors",
    "LMPCC": "faces.lmpcc",
    "MPCC": "faces.mpcc",
    "avas": "methods.embedding",
    "excite": "jobs.commands.excite",
    "batch": "jobs.commands.batch",
    "fragment": "jobs.commands.fragment",
    "frequencies": "jobs.commands.frequencies",
    "gradient": "jobs.commands.run",
    "interaction": "jobs.commands.interaction",
    "optimize": "jobs.commands.optimize",
    "reaction": "jobs.commands.reaction",
    "run": "jobs.commands.run",
    "scan": "jobs.commands.scan",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
