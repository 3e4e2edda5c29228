"""A methods paragraph for a paper: what a run did, and whose work it used."""

from collections.abc import Callable, Iterator

from .document import Section
from .molecule import conditions
from .tables import Document, basis_name, compared, method_of

MPCC = (
    "A. Shee, F. M. Faulstich, K. B. Whaley, L. Lin and M. Head-Gordon, Reduced scaling implementation of the coupled "
    "cluster-based static embedding method, MPCC with density fitting"
)
PYSCF = "Q. Sun et al., J. Chem. Phys. 165, 102502 (2026), doi:10.1063/5.0337441"
LIBXC = "S. Lehtola, C. Steigemann, M. J. T. Oliveira and M. A. L. Marques, SoftwareX 7, 1 (2018)"
AVAS = "E. R. Sayfutyarova, Q. Sun, G. K.-L. Chan and G. Knizia, J. Chem. Theory Comput. 13, 4063 (2017)"
CONTINUUM = "A. W. Lange and J. M. Herbert, J. Chem. Phys. 133, 244111 (2010)"
COUNTERPOISE = "S. F. Boys and F. Bernardi, Mol. Phys. 19, 553 (1970)"
GEOMETRIC = "L.-P. Wang and C. Song, J. Chem. Phys. 144, 214108 (2016)"
QUASI_RRHO = "S. Grimme, Chem. Eur. J. 18, 9955 (2012)"

Cite = Callable[[str], str]


def methods(document: Document) -> Iterator[Section]:
    numbers: dict[str, str] = {}

    def cite(source: str) -> str:
        return numbers.setdefault(source, f"[{len(numbers) + 1}]")

    runs = document.get("parts") or document.get("points") or [document]
    ran = [
        run
        for whole in runs
        for run in whole.get("bases", [whole])
        if run.get("e_hf") is not None and "reference" in run
    ]
    paragraph = " ".join([*_of_energies(document, ran, cite), *_of_the_command(document, cite)])
    yield Section("Methods", [paragraph], ("", ""), [(number, source) for source, number in numbers.items()])


def _of_energies(document: Document, runs: list[Document], cite: Cite) -> Iterator[str]:
    def used(key: str) -> str:
        return "; ".join(dict.fromkeys(str(run[key]) for run in runs if run.get(key)))

    settings, versions = document["settings"], document["versions"]
    what = f"{method_of(document)} energies" if "levels" in document else "Fragments"
    basis = f" in the basis {basis_name(settings['basis'])}" if settings["basis"] else ""
    yield (
        f"{what} were computed{basis} with mpccgen {versions['mpccgen']}, which implements MPCC {cite(MPCC)}, "
        f"and PySCF {versions['pyscf']} {cite(PYSCF)}."
    )
    if used("scf_auxbasis"):
        correlation = f", and the correlation with {used('auxbasis')}" if used("auxbasis") else ""
        yield f"The SCF ({used('reference').upper()}) was density-fitted with {used('scf_auxbasis')}{correlation}."
    if runs and not document.get("is_mean_field"):
        frozen = f"The lowest {rule} orbitals" if isinstance(rule := settings["frozen"], int) else "Core orbitals"
        yield f"{frozen} were frozen." if used("n_frozen") else "No orbital was frozen."
    elif runs and method_of(document) != "HF":
        yield f"The functional is Libxc's {cite(LIBXC)}."
    if used("x2c"):
        yield "Scalar relativity was included by one-electron X2C."
    if solvent := settings["solvent"]:
        yield f"The solvent, {solvent}, was a C-PCM continuum {cite(CONTINUUM)} with its field frozen at the SCF's."
    if settings["point_charges"]:
        yield "The molecule lay among fixed point charges."
    if cut := next((run["fragment"] for run in runs if (run.get("fragment") or {}).get("minao")), None):
        natural = f", with the MP2 natural virtuals occupied by over {x:g}" if (x := cut["occupation"]) else ""
        yield f"The fragment was chosen by AVAS {cite(AVAS)} from the reference basis {cut['minao']}{natural}."
    if document.get("is_local"):
        yield f"Error bars are those of the local approximation alone, at its {settings['accuracy']} accuracy."
    if others := [document["levels"][key] for key in (compared(document) if "levels" in document else ())]:
        yield f"{' and '.join(others)} ran on the same mean field."
    larger = document.get("mp2_basis") or {}
    if larger:
        yield f"The basis was extended at the MP2 level, as {larger['formula']}."
    if limit := document.get("extrapolation") or larger.get("extrapolation"):
        hf = f" {cite(source)}" if (source := limit.get("hf_source")) else ""
        correlation = f"{limit['correlation']} {cite(limit['source'])}"
        yield f"At the basis-set limit HF is {limit['hf']}{hf}, and the correlation {correlation}."


def _of_the_command(document: Document, cite: Cite) -> Iterator[str]:
    thermal = document.get("thermal")
    if "monomers" in document:
        yield f"The interaction of the rigid monomers was counterpoise-corrected {cite(COUNTERPOISE)}."
    if "states" in document:
        yield "The states are those of its equation-of-motion form."
    if "steps" in document:
        yield f"The geometry was optimised with geomeTRIC {cite(GEOMETRIC)}."
    if thermal:
        level = f"{thermal['method'].upper()}/{thermal['basis']}"
        source = f" (Libxc {cite(LIBXC)})" if thermal["is_mean_field"] and thermal["method"] != "hf" else ""
        yield f"Geometries, by geomeTRIC {cite(GEOMETRIC)}, and frequencies are those of {level}{source}."
    if thermo := thermal or document.get("thermo"):
        yield (
            f"Enthalpies and free energies are an ideal gas's at {conditions(thermo)}, from unscaled harmonic "
            f"frequencies and a rigid rotor, with the quasi-RRHO entropy for low modes {cite(QUASI_RRHO)}."
        )
    if ranking := document.get("ranking"):
        yield f"Boltzmann weights are from electronic energies at {ranking['temperature']:g} K, without duplicates."
