"""Harmonic frequencies, and an ideal gas's thermochemistry."""

import re
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pyscf.data import nist

from mpccgen import values
from mpccgen.chem import vibrations
from mpccgen.chem.vibrations import ATMOSPHERE, ROOM_TEMPERATURE, Vibrations
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Notice, Remark, Remedy
from mpccgen.settings import EMBEDDED

from ..batch import Batch
from ..documents import Document, published, write_output
from ..job import Molecule, Output, read_job, read_settings
from ..result import Result
from ..surface import Surface
from .run import gradient_document, gradient_dry_run

STATIONARY = 1e-3  # Eh/Bohr, of the largest force; twice what geomeTRIC may leave
LOW_PRESSURE = 1000  # Pa; a bare number under it was probably meant in another unit


@published
def frequencies(
    path: Molecule,
    basis: str | dict | None = None,
    *,
    temperature: float | None = None,
    pressure: float | str | None = None,
    molden: Output = None,
    **options: Any,
) -> Document:
    """The document of `mpccgen frequencies --json`: that of `gradient`, with `frequencies`, `modes` and `thermo`.

    `temperature` is in K, and `pressure` in Pa, or text such as "1bar". `molden` is a file for the modes.
    Other options are those of `gradient`.
    """
    settings, animation = read_settings(EMBEDDED, basis=basis, **options), values.output(molden, "--molden")
    conditions, remarks = read_conditions(temperature, pressure)
    job = read_job(path, settings, derivatives=("gradient",))
    count = len(vibrations.displacements(job.geometry))  # which refuses ghosts
    batch = Batch([job], settings, {"--molden": animation}, repeats=True)
    batch.remarks += remarks
    if settings.point_charges:
        batch.remarks.append(Notice("The modes leave out motion past the charges, and `thermo` is a free molecule's."))
    if settings.dry_run:
        batch.remarks.append(Notice(f"The Hessian takes {count} more gradients, unless PySCF has it analytically."))
        return gradient_dry_run("frequencies", batch)
    with batch.opened("frequencies") as store:
        surface, resumed, modes = Surface(job, np.inf, batch), bool(store.history), None
        result = surface.at(job.geometry.coordinates, job.derivatives, job.name, compare=True)
        if result.converged:
            modes = vibrations.harmonic(job.geometry, surface.hessian(job.geometry.coordinates))
    entries = dict.fromkeys(("frequencies", "modes", "thermo", "stationary"))
    if modes:
        doubts = _not_stationary(result)
        batch.remarks += doubts + _not_a_minimum(modes)
        thermo = vibrations.thermo(job.geometry, modes, job.multiplicity, *conditions)
        entries = mode_entries(modes) | {"thermo": asdict(thermo), "stationary": not doubts}
    document = gradient_document("frequencies", replace(result, resumed=resumed).with_remarks(batch.remarks), None)
    if modes:
        write_output(document, animation, vibrations.modes_molden(job.geometry, modes).encode())
    return document | entries


def mode_entries(found: Vibrations) -> Document:
    return {"frequencies": found.frequencies.tolist(), "modes": found.modes.tolist()}


def read_conditions(temperature: Any, pressure: Any) -> tuple[tuple[float, float], list[Remark]]:
    """In K and Pa. The unit M is the pressure of a gas of 1 mol/L, which is a solution's standard state."""
    kelvin = _amount(ROOM_TEMPERATURE if temperature is None else temperature, "--temperature", "298.15", {"k": 1})[0]
    units = {"pa": 1, "kpa": 1e3, "bar": 1e5, "atm": ATMOSPHERE, "m": 1e3 * nist.AVOGADRO * nist.BOLTZMANN * kelvin}
    pascal, unit = _amount(ATMOSPHERE if pressure is None else pressure, "--pressure", "1atm, 1bar or 1M", units)
    doubt = Doubt(f"The pressure is {pascal:g} Pa.", (Remedy(f"For another unit, write it as in {pascal:g}atm."),))
    return (kelvin, pascal), [doubt] if pascal < LOW_PRESSURE and not unit else []


def _amount(value: Any, option: str, example: str, units: dict[str, float]) -> tuple[float, str]:
    match = isinstance(value, str) and re.fullmatch(rf"(.*?) ?({'|'.join(units)})", values.word(value))
    number, unit = match.groups() if match else (value, "")
    if not 0 < (amount := values.number(number, option, example) * units.get(unit, 1)) < np.inf:
        raise InputError(f"{option} is {value!r:.40}. Give a positive number, such as {example}.")
    return amount, unit


def _not_stationary(result: Result) -> list[Remark]:
    assert result.total.derivatives
    force = np.linalg.norm(result.total.derivatives.arrays["gradient"], axis=1).max()
    fact = f"The geometry is not stationary: a force is {force:.1e} Eh/Bohr. "
    fact += "So the frequencies and the thermal corrections mean little."
    return [Doubt(fact, (Remedy("Run `mpccgen optimize` with the same options first."),))] if force > STATIONARY else []


def _not_a_minimum(found: Vibrations) -> list[Remark]:
    if found.imaginary > 1:
        return [Doubt(f"With {found.imaginary} imaginary modes, this is neither a minimum nor a transition state.")]
    return [Notice("One mode is imaginary, as at a transition state. The corrections leave it out.")] * found.imaginary
