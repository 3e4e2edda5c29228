"""The options that commands share. They arrive as text, and `Settings` reads them, as it does in Python."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer


def _option(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help, show_default=False)


Text = str | None
_BASIS = "Required with a molecule. Such as cc-pvtz, or cc-pvdz,I=cc-pvdz-pp for another on iodine."
OneBasis = Annotated[Text, _option("--basis", "NAME", _BASIS)]
Basis = Annotated[Text, _option("--basis", "NAME", f"{_BASIS} 'cc-pv[tq]z' extrapolates to the basis-set limit.")]
Charge = Annotated[Text, _option("--charge", "N", "Default: the one on the file's second line, else 0.")]
Multiplicity = Annotated[Text, _option("--multiplicity", "M", "2S+1. Default: the file's, else 1.")]
Reference = Annotated[Text, _option("--reference", "rhf|uhf|rohf", "The SCF. Default: rhf for a singlet, else uhf.")]
Unit = Annotated[Text, _option("--unit", "angstrom|bohr", "Of the coordinates. Default: angstrom.")]
Auxbasis = Annotated[Text, _option("--auxbasis", "NAME", "Fits the correlation. Default: an RI set that suits.")]
ScfAuxbasis = Annotated[Text, _option("--scf-auxbasis", "NAME", "Fits the SCF. Default: a JK set that suits.")]
Stability = Annotated[
    Text,
    _option(
        "--stability", "check|follow|skip", "Warn of an SCF saddle point (default), go down from it, or skip the test."
    ),
]
X2c = Annotated[bool, typer.Option("--x2c", help="Scalar relativity. A relativistic basis switches it on.")]
Solvent = Annotated[
    Text, _option("--solvent", "NAME", "A continuum, such as water, with its field frozen at the SCF's.")
]
PointCharges = Annotated[Text, _option("--point-charges", "FILE", "Rows of x, y, z and charge, in the --unit.")]
Frozen = Annotated[Text, _option("--frozen", "N|core", "The lowest orbitals, left uncorrelated. Default: 0.")]
Minao = Annotated[
    Text, _option("--minao", "NAME", "AVAS's reference basis. Default: def2-svp, or minao when --ao names shells.")
]
Threshold = Annotated[Text, _option("--threshold", "X", "The least AVAS eigenvalue in the fragment. Default: 0.2.")]
Size = Annotated[
    Text,
    _option(
        "--size", "OCC,VIR", "Keep that many leading AVAS orbitals, whatever the threshold. Two more counts are beta's."
    ),
]
Natural = Annotated[Text, _option("--natural", "N", "Add the environment's N leading MP2 natural virtuals.")]
Ao = Annotated[
    list[str] | None,
    _option("--ao", "LABEL", "The fragment's functions, such as 'C 2p'. Can be repeated. Default: all."),
]
Atoms = Annotated[Text, _option("--atoms", "0,1,4-7", "The fragment's atoms, counted from 0. Default: all.")]
Occupation = Annotated[
    Text,
    _option(
        "--occupation",
        "X",
        "The fragment's virtuals are the MP2 natural ones over X. Default: 3e-4 for mpcc-2 and mpcc-t, "
        "unless --minao, --ao, --size or --natural is given.",
    ),
]
TriplesOccupation = Annotated[
    Text,
    _option(
        "--triples-occupation",
        "X",
        "(T) keeps the natural virtuals over X. Default: 1e-4 for mpcc-t, and 0 for ccsd-t.",
    ),
]
Method = Annotated[
    Text,
    _option(
        "--method",
        "NAME|FILE.py",
        "mpcc (default), mpcc-2, mpcc-t, mpcc-cc2, ccsd, ccsd-t, dcsd, mp2, or your own. 'mpcc(t)' is mpcc-t.",
    ),
]
EmbeddedMethod = Annotated[
    Text, _option("--method", "NAME|FILE.py", "mpcc (default), mpcc-2, mpcc-t, mpcc-cc2, or your own with a fragment.")
]
Compare = Annotated[
    list[str] | None,
    _option("--compare", "ccsd|ccsd-t", "Also run this method in full, and print the difference. Can be repeated."),
]
LowLevel = Annotated[
    Text, _option("--low-level", "exact|boundary|dense", "How the environment is solved. Default: exact.")
]
Form = Annotated[Text, _option("--form", "auto|spectral|laplace", "Of the low level. Default: auto, the cheaper.")]
NoDca = Annotated[bool, typer.Option("--no-dca", help="Keep the diagrams C to F in the screened interaction.")]
Drop = Annotated[
    list[str] | None, _option("--drop", "NAME", "Prune a diagram from the screened interaction. Can be repeated.")
]
Given = Annotated[
    list[str] | None, _option("--given", "NAME=X", "A value for a method file's parameter. Can be repeated.")
]
Tol = Annotated[
    Text, _option("--tol", "X", "Stop at this residual norm. Default: what makes the energy right to 1e-6 Eh.")
]
MaxCycle = Annotated[Text, _option("--max-cycle", "N", "The most iterations. Default: 200.")]
Precision = Annotated[
    Text, _option("--precision", "mixed|double", "Default: mixed, which is float32 where that cannot cost 1e-6 Eh.")
]
MaxMemory = Annotated[
    Text, _option("--max-memory", "8GB", "For the whole process. Default: what the machine or the job allows.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Estimate sizes, flops, memory and time, with no SCF.")]
Checkpoint = Annotated[Text, _option("--checkpoint", "FILE", "Save each iteration here, and resume from it.")]
Scheduler = Annotated[Text, _option("--scheduler", "ADDRESS|local:N", "Run on a Dask cluster, or on N workers here.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else, on stdout.")]

MOLECULE = {
    "basis": OneBasis,
    "charge": Charge,
    "multiplicity": Multiplicity,
    "unit": Unit,
    "auxbasis": Auxbasis,
    "scf_auxbasis": ScfAuxbasis,
    "frozen": Frozen,
}
SCF = {"reference": Reference, "stability": Stability, "x2c": X2c, "solvent": Solvent, "point_charges": PointCharges}
FRAGMENT = {"ao": Ao, "atoms": Atoms, "minao": Minao, "threshold": Threshold, "size": Size, "natural": Natural}
OCCUPATIONS = {"occupation": Occupation, "triples_occupation": TriplesOccupation}
METHOD = {"method": Method, "compare": Compare, "low_level": LowLevel, "form": Form, "no_dca": NoDca, "drop": Drop}
METHOD |= {"given": Given}
SOLVER = {"tol": Tol, "max_cycle": MaxCycle, "precision": Precision}
RESOURCES = {"max_memory": MaxMemory, "dry_run": DryRun, "checkpoint": Checkpoint, "scheduler": Scheduler}
EVERY = MOLECULE | SCF | FRAGMENT | OCCUPATIONS | METHOD | SOLVER | RESOURCES | {"basis": Basis}


def takes(options: dict[str, Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Declare the options that a command receives as `**options`. Pass those through `as_keywords`."""

    def declare(command: Callable[..., None]) -> Callable[..., None]:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if kind.__origin__ is bool else None,
                annotation=kind,
            )
            for name, kind in options.items()
        ]
        command.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
        command.__annotations__ |= options
        return command

    return declare


def as_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """The options as `Settings.of` and the Python functions name them."""
    keywords = {name: value for name, value in options.items() if name not in ("no_dca", "x2c")}
    if options.get("no_dca"):
        keywords["dca"] = False
    if options.get("x2c"):  # without the flag, the basis decides
        keywords["x2c"] = True
    return keywords
