"""Every option, declared once: its default, how it is read and checked, and its help.

The command line, the Python functions, the classes and ASE all make a `Settings`. What needs a molecule is checked with
the job. `--help` reads this module, so it loads neither NumPy nor PySCF.
"""

import os
from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import attrs

from mpccgen import values
from mpccgen.errors import InputError, unknown

COMPARISONS = {"ccsd": "ccsd", "ccsd_t": "ccsd(t)"}  # the methods that --compare takes, by their keys in a document
LOCAL, EMBEDDED = "lmpcc(t)", "mpcc(t)"  # the default methods: the second wherever the first cannot serve


class Group(Enum):
    """What an option is about. A command takes whole groups."""

    MOLECULE = auto()
    SCF = auto()
    FRAGMENT = auto()
    TRIPLES = auto()
    LOCAL = auto()
    METHOD = auto()
    DIAGRAMS = auto()
    LOW_LEVEL = auto()
    SOLVER = auto()
    RESOURCES = auto()
    OUTPUT = auto()


class Help(NamedTuple):
    group: Group
    metavar: str | None  # None for a switch
    text: str


def flag(name: str) -> str:
    """An option as the command line spells it."""
    return "--no-dca" if name == "dca" else "--" + name.replace("_", "-")


def _option(group: Group, metavar: str | None, text: str, read: Callable | None = None, default: Any = None) -> Any:
    """None stands for the default. `read(value, flag)` must accept what it returns."""

    def convert(value: Any, field: attrs.Attribute) -> Any:
        if value is None:
            return default
        return read(value, flag(field.name)) if read else value

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(default=default, converter=converter, metadata={Help: Help(group, metavar, text)})


def _choice(group: Group, kind: str, known: tuple[str, ...], text: str, *, has_default: bool = True) -> Any:
    """One of some words, by default the first."""

    def read(value: Any, _: str) -> str:
        if (word := values.word(value)) not in known:
            raise unknown(kind, word, known)
        return word

    return _option(group, "|".join(known), text, read, known[0] if has_default else None)


def _frozen(value: Any, option: str) -> int | str:
    if (word := values.word(value)) in ("auto", "core"):
        return word
    try:
        return values.whole(value, option, least=0)
    except InputError:
        raise InputError(f"Cannot read {option} {value!r:.40}. Give a number of orbitals, 'core' or 'auto'.") from None


def _size(value: Any, option: str) -> tuple[int, ...]:
    if len(items := values.items(value)) == 4:
        return tuple(values.whole(item, option) for item in items)
    return values.pair(value if isinstance(value, str) else items, option, "4,8")


def _threshold(value: Any, option: str) -> float:
    if not 0 < (number := values.number(value, option, "0.2")) < 1:
        raise InputError(f"The threshold is {number:g}. It must lie above 0 and below 1; the default is 0.2.")
    return number


def _occupation(value: Any, option: str) -> float:
    if not 0 <= (number := values.number(value, option, "1e-4")) < 1:
        raise InputError(f"{option} is {number:g}. Give an occupation from 0 to below 1, such as 1e-4.")
    return number


def _tolerance(value: Any, option: str) -> float:
    if not 1e-13 <= (number := values.number(value, option, "1e-7")) < 1:
        raise InputError(f"The tolerance is {number:g}. It is a residual norm from 1e-13 to below 1, such as 1e-7.")
    return number


def _comparisons(value: Any, option: str) -> str | None:
    """From one method or several, in any of their spellings."""
    known = {spelling: name for key, name in COMPARISONS.items() for spelling in (name, key, key.replace("_", "-"))}
    asked = [values.word(word) for text in values.names(value, option) for word in text.split(",")]
    for word in asked:
        if word not in known:
            raise unknown(f"method for {option}", word, COMPARISONS.values())
    return ",".join(name for name in COMPARISONS.values() if name in map(known.get, asked)) or None


def _labels(value: Any, option: str) -> tuple[str, ...] | None:
    return values.names(value, option) or None


_molecule, _scf, _fragment = (partial(_option, group) for group in (Group.MOLECULE, Group.SCF, Group.FRAGMENT))
_method, _solver, _resource = (partial(_option, group) for group in (Group.METHOD, Group.SOLVER, Group.RESOURCES))
_count, _positive = partial(values.whole, least=0), partial(values.whole, least=1)


@attrs.frozen(kw_only=True)
class Settings:
    """Each field is the option of that name, and `dca=False` is `--no-dca`. Values may be the command line's text."""

    basis: Any = _molecule(
        "NAME",
        "Required with a molecule. Such as cc-pvtz, or cc-pvdz,I=cc-pvdz-pp for another on iodine. "
        "For energies and forces, 'cc-pv[tq]z' extrapolates to the basis-set limit.",
    )
    charge: int | None = _molecule("N", "Default: the file's, else 0.", values.whole)
    multiplicity: int | None = _molecule("M", "2S+1. Default: the file's, else 1.", _positive)
    unit: str = _molecule("angstrom|bohr", "Of the coordinates. Default: angstrom.", default="angstrom")
    auxbasis: Any = _molecule("NAME", "Fits the correlation. Default: an RI set that suits.")
    scf_auxbasis: Any = _molecule("NAME", "Fits the SCF. Default: a JK set that suits.")
    frozen: int | str = _molecule(
        "auto|core|N",
        "The orbitals left uncorrelated: the atoms' cores, or the N lowest. "
        "Default: auto, the core of each atom whose basis is not made for correlating it.",
        _frozen,
        "auto",
    )

    reference: str | None = _choice(
        Group.SCF, "reference", ("rhf", "uhf", "rohf"), "Default: rhf for a singlet, else uhf.", has_default=False
    )
    stability: str = _choice(
        Group.SCF,
        "stability mode",
        ("auto", "check", "follow", "skip"),
        "Where the SCF has several solutions, keep the one with the lowest correlated energy (default); "
        "or warn of a saddle point, go down from it, or skip the test.",
    )
    x2c: bool | None = _scf(None, "Scalar relativity. A relativistic basis switches it on.", values.switch)
    solvent: str | None = _scf(
        "NAME", "A continuum, such as water, with its field frozen at the SCF's.", lambda value, _: values.word(value)
    )
    point_charges: Any = _scf("FILE", "Rows of x, y, z and charge, in the --unit.")

    method: Any = _method(
        "NAME|FILE.py",
        "lmpcc-t, lmpcc, mpcc-t, mpcc-2, mpcc, mpcc-cc2, mpccsdt, ccsdt, ccsd-t, ccsd, dcsd, mp2, or your own; "
        "hf, or a functional. 'mpcc(t)' is mpcc-t. "
        "Default: lmpcc-t; mpcc-t with an FCIDUMP file, --tol or --triples-occupation; "
        "or mpcc if an option of its fragment, diagrams or low level is given.",
    )
    mp2_basis: Any = _method(
        "NAME", "Add HF and MP2 in this larger basis, or at the limit with 'cc-pv[tq]z', less those in --basis."
    )
    given: tuple[tuple[str, float], ...] = _method(
        "NAME=X", "A value for a method file's parameter. Can be repeated.", values.assignments, ()
    )
    compare: str | None = _method(
        "ccsd|ccsd-t", "Also run this method in full, and print the difference. Can be repeated.", _comparisons
    )
    accuracy: str = _choice(
        Group.LOCAL, "accuracy", ("normal", "loose", "tight"), "Of a local method. Default: normal."
    )

    ao: tuple[str, ...] | None = _fragment(
        "LABEL", "The fragment's functions, such as 'C 2p'. Can be repeated. Default: all.", _labels
    )
    atoms: tuple[int, ...] | None = _fragment(
        "0,1,4-7", "The fragment's atoms, counted from 0. Default: all.", values.atoms
    )
    orbitals: tuple[int, ...] | None = _fragment(
        "0,1,4-7", "The fragment's sites: an FCIDUMP file's orbitals, counted from 0. Default: all.", values.atoms
    )
    minao: str | None = _fragment("NAME", "AVAS's reference basis. Default: def2-svp, or minao when --ao names shells.")
    threshold: float = _fragment("X", "The least AVAS eigenvalue in the fragment. Default: 0.2.", _threshold, 0.2)
    size: tuple[int, ...] | None = _fragment(
        "OCC,VIR", "Keep that many leading AVAS orbitals, whatever the threshold. Two more counts are beta's.", _size
    )
    natural: int = _fragment("N", "Add the environment's N leading MP2 natural virtuals.", _count, 0)
    occupation: float | None = _fragment(
        "X",
        "The fragment's virtuals are the MP2 natural ones over X. Default: 3e-4 for mpcc-2 and mpcc-t, "
        "unless --minao, --ao, --size or --natural is given.",
        _occupation,
    )
    triples_occupation: float | None = _option(
        Group.TRIPLES,
        "X",
        "(T) keeps the natural virtuals over X. Default: 1e-4 for mpcc-t, and 0 for ccsd-t.",
        _occupation,
    )

    dca: bool = _option(
        Group.DIAGRAMS, None, "Keep the diagrams C to F in the screened interaction.", values.switch, default=True
    )
    drop: tuple[str, ...] = _option(
        Group.DIAGRAMS, "NAME", "Prune a diagram from the screened interaction. Can be repeated.", values.names, ()
    )
    low_level: str = _choice(
        Group.LOW_LEVEL, "low level", ("exact", "boundary", "dense"), "How the environment is solved. Default: exact."
    )
    form: str = _choice(
        Group.LOW_LEVEL, "form", ("auto", "spectral", "laplace"), "Of the low level. Default: auto, the cheaper."
    )

    tol: float | None = _solver(
        "X",
        "Stop at this residual norm. Not for a local method. Default: what makes the energy right to 1e-6 Eh.",
        _tolerance,
    )
    max_cycle: int = _solver("N", "The most iterations. Default: 200.", _positive, 200)
    micro_cycles: int | None = _solver("N", "The most micro-iterations in one. Default: by the cost model.", _count)
    precision: str = _choice(
        Group.SOLVER, "precision", ("mixed", "double"), "Default: mixed, float32 where that cannot cost 1e-6 Eh."
    )

    max_memory: float | None = _resource(
        "8GB", "For the whole process. Default: what the machine or the job allows.", values.megabytes
    )
    dry_run: bool = _resource(
        None, "Estimate sizes, flops, memory and time, with no SCF.", values.switch, default=False
    )
    checkpoint: str | None = _resource("FILE", "Save each iteration here, and resume from it.", values.path)
    device: str = _choice(
        Group.RESOURCES, "device", ("cpu", "cuda"), "Where the kernels run. cuda needs PyTorch or CuPy. Default: cpu."
    )
    # A job turns it into a Cluster.
    scheduler: Any = _resource("ADDRESS|local:N", "Run on a Dask cluster, or on N workers here.")

    csv: str | None = _option(Group.OUTPUT, "FILE", "Write the table for a spreadsheet.", values.path)
    html: str | None = _option(
        Group.OUTPUT, "FILE", "Write one page with the tables, a plot and a methods paragraph.", values.path
    )
    energy_unit: str = _choice(
        Group.OUTPUT, "energy unit", ("kcal", "kj", "ev"), "Of differences, in text and plots. Default: kcal."
    )
    quiet: bool = _option(Group.OUTPUT, None, "Print no progress and no notices.", values.switch, default=False)

    @classmethod
    def of(cls, default: str = LOCAL, /, **options: Any) -> "Settings":
        """From a user's keywords. If they name no method, it is the `default`, or one for which they have a meaning."""
        for name in options.keys() - HELP.keys():
            raise unknown("option", name, HELP)
        settings = cls(**options)
        if settings.method is not None:
            return settings
        if options.get("accuracy") is not None:
            return settings.replace(method=LOCAL)
        named = [name for name in ("threshold", "low_level", "form") if options.get(name) is not None]
        is_papers = named or settings.changed(*options_of(Group.FRAGMENT, Group.DIAGRAMS))
        if is_papers and settings.triples_occupation is None:
            return settings.replace(method="mpcc")
        return settings.replace(method=EMBEDDED if settings.changed(*NOT_LOCAL) else default)

    def replace(self, **changes: Any) -> "Settings":
        return attrs.evolve(self, **changes)

    def at_level(self, method: Any, basis: Any = None) -> "Settings":
        """For another method, with none of this one's own options. Another basis has its own fitting sets."""
        groups = (Group.FRAGMENT, Group.TRIPLES, Group.LOCAL, Group.METHOD, Group.DIAGRAMS, Group.LOW_LEVEL)
        bases = {} if basis is None else {"basis": basis, "auxbasis": None, "scf_auxbasis": None}
        return self.replace(**dict.fromkeys(options_of(*groups)) | {"method": method} | bases)

    def changed(self, *names: str) -> list[str]:
        """Those of the named options that are not at their defaults, as the command line spells them."""
        return [flag(name) for name in names if getattr(self, name) != attrs.fields_dict(Settings)[name].default]

    @property
    def compared(self) -> list[str]:
        """The keys of the comparisons that are asked for."""
        return [key for key, method in COMPARISONS.items() if method in (self.compare or "").split(",")]

    @property
    def outputs(self) -> dict[str, str | None]:
        """The files that any command may write, by their options."""
        return {flag(name): getattr(self, name) for name in ("checkpoint", "csv", "html")}

    def without_outputs(self) -> "Settings":
        return self.replace(checkpoint=None, csv=None, html=None)

    def as_document(self) -> dict[str, Any]:
        return {name: _as_json(getattr(self, name)) for name in HELP}


HELP: dict[str, Help] = {field.name: field.metadata[Help] for field in attrs.fields(Settings)}


def options_of(*groups: Group) -> list[str]:
    return [name for name, help in HELP.items() if help.group in groups]


NOT_LOCAL = (*options_of(Group.FRAGMENT, Group.TRIPLES, Group.LOW_LEVEL), "micro_cycles", "tol")  # no meaning there


def _as_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): item if isinstance(item, str) else "custom" for key, item in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    return os.fspath(value) if isinstance(value, os.PathLike) else str(getattr(value, "name", type(value).__name__))
