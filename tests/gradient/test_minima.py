"""An optimisation ends on a minimum, with the energy that `run` gives there, wherever it started."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from chemist import WATER, stretched, write_xyz
from mpccgen.equations import mpcc
from pyscf import gto

import mpccgen
from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.chem.optimiser import way_down
from mpccgen.cli.app import execute

PLANAR_AMMONIA = "N 0 0 0; H 1 0 0; H -0.5 0.8660254 0; H -0.5 -0.8660254 0"
FEW = {"basis": "cc-pvdz", "method": "mpcc(t)", "frozen": 0, "occupation": 2e-3, "triples_occupation": 1e-3}
MP2 = {"basis": "6-31g", "method": "mp2"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def hydride():
    """LiH's minimum, from nearby."""
    return mpccgen.optimize(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0), **FEW)


@pytest.mark.parametrize(
    ("atoms", "basis"), [(PLANAR_AMMONIA, "6-31g*"), ("O 0 0 0; H 0 0 0.95; H 0 0 -0.95", "sto-3g")]
)
def test_a_symmetric_start_does_not_end_on_a_saddle(atoms, basis):
    result = mpccgen.optimize(write_xyz("start.xyz", atoms), basis, method="mp2")
    centre, first, second, *_ = np.array([row[1:] for row in result["geometry"]])
    cosine = (first - centre) @ (second - centre) / np.linalg.norm(first - centre) / np.linalg.norm(second - centre)
    assert result["converged"] and 95 < np.degrees(np.arccos(cosine)) < 110
    assert any("saddle" in notice for notice in result["notices"])


@pytest.mark.parametrize("torsion", [0, 60])
def test_one_soft_negative_mode_is_found_among_many(torsion):
    """Ethane at Hartree-Fock's stationary points: eclipsed is a saddle, and staggered a minimum."""
    turns = np.radians([0, 120, 240, torsion, 120 + torsion, 240 + torsion])
    half, radius, height = (0.774, 1.012, 1.167) if torsion == 0 else (0.769, 1.0155, 1.153)
    hydrogens = np.column_stack([radius * np.cos(turns), radius * np.sin(turns), np.repeat([height, -height], 3)])
    ethane, calls = Geometry(tuple("CCHHHHHH"), np.vstack([[0, 0, half], [0, 0, -half], hydrogens])), []

    def gradient(place, name=""):
        calls.append(name)
        return gto.M(atom=list(zip(ethane.symbols, place)), verbose=0).RHF().run(conv_tol=1e-11).Gradients().kernel()

    way = way_down(ethane, gradient(ethane.coordinates), gradient, is_free=True)
    assert (way is None) == bool(torsion) and len(calls) < 14


def test_a_far_start_gives_the_same_energy_as_a_near_one_and_as_a_run(hydride):
    far = mpccgen.optimize(stretched("far.xyz", "Li", "H", 2.6), **FEW, out="end.xyz")
    assert far["converged"] and far["e_tot"] == pytest.approx(hydride["e_tot"], abs=2e-6)
    assert mpccgen.run("end.xyz", **FEW)["e_tot"] == pytest.approx(far["e_tot"], abs=1e-6)
    assert mpccgen.run("far.xyz", **FEW)["n_triples_vir"] != far["n_triples_vir"]


def test_ase_and_a_scanner_forget_a_far_start_too(hydride):
    from ase import Atoms, units

    from mpccgen.ase import Calculator

    end = np.array([row[1:] for row in hydride["geometry"]])
    atoms = Atoms("LiH", [(0, 0, 0), (0, 0, 2.6)], calculator=Calculator(**FEW))
    atoms.get_potential_energy()
    atoms.positions = end
    assert atoms.get_potential_energy() / units.Hartree == pytest.approx(hydride["e_tot"], abs=2e-6)
    mf = gto.M(atom="Li 0 0 0; H 0 0 2.6", basis=FEW["basis"], verbose=0).RHF().run()
    scanner = mpccgen.MPCC(mf, **{name: FEW[name] for name in FEW if name != "basis"}).run().as_scanner()
    scanner(end)
    assert scanner.n_triples_vir == hydride["n_triples_vir"] and scanner.e_corr == pytest.approx(
        hydride["e_corr"], abs=2e-5
    )


def test_the_best_geometry_is_saved_unasked_and_replaces_no_file(capsys):
    from ase.io import read

    line = ["optimize", stretched("h2.xyz", "H", "H", 0.745), "--basis", "6-31g", "--method", "mp2"]
    assert execute(line) == execute(line) == 0 and "h2_opt2.xyz" in capsys.readouterr().out
    assert read("h2_opt.xyz").calc is None  # it would take `energy=` for eV
    execute(["scan", "h2_opt.xyz", "h2_opt2.xyz", *line[2:]])
    assert "h2_opt2.xyz" in (rows := capsys.readouterr().out) and "charge=" not in rows


def test_a_step_uphill_is_not_the_result(monkeypatch):
    def search(start, first, evaluate, *_, **__):
        evaluate(0.7 * start.coordinates)
        return False

    monkeypatch.setattr("mpccgen.jobs.commands.optimize.search", search)
    start = stretched("h2.xyz", "H", "H", 0.8)
    result = mpccgen.optimize(start, **MP2, max_steps=1, out="end.xyz", trajectory="path.xyz")
    first, second = (float(frame.title.rpartition("=")[2]) for frame in read_xyz("path.xyz"))
    assert second > first == pytest.approx(result["e_tot"], abs=1e-9) and not result["converged"]
    assert read_xyz("end.xyz")[0].coordinates == pytest.approx(read_xyz(start)[0].coordinates)


def test_ase_takes_a_fragments_atoms_and_a_method_value():
    from ase import Atoms
    from ase.optimize import BFGS

    from mpccgen.ase import Calculator

    calculator = Calculator("6-31g", atoms=[0], method=mpcc.prune("EPV"), minao="sto-3g")
    atoms = Atoms("HeH", [(0, 0, 0), (0, 0, 0.8)], info={"total_charge": 1}, calculator=calculator)
    BFGS(atoms, logfile=None, trajectory="path.traj").run(steps=1)
    assert calculator.document["settings"]["atoms"] == [0] and calculator.document["settings"]["charge"] == 1


@pytest.mark.parametrize("tell", [lambda *_: None, lambda own, _: own.reset(), lambda own, q: own.set(point_charges=q)])
def test_ase_sees_point_charges_that_move_in_place(tell):
    from ase import Atoms

    from mpccgen.ase import Calculator

    def hydrogen():
        return Atoms("H2", [(0, 0, 0), (0, 0, 0.74)], calculator=Calculator(**MP2, point_charges=charges))

    charges = np.array([[0, 0, 4, 1.0]])
    before = (atoms := hydrogen()).get_potential_energy()
    charges[0, 2] = 2
    tell(atoms.calc, charges)
    assert before - 0.05 > atoms.get_potential_energy() == pytest.approx(hydrogen().get_potential_energy(), abs=1e-6)


def test_a_full_disk_keeps_the_old_orbitals(monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("old.molden").write_text("old")
    monkeypatch.setattr(os, "fsync", fsync)
    assert mpccgen.fragment(WATER, "6-31g", molden="old.molden")["unwritten"] == ["old.molden"]
    assert Path("old.molden").read_text() == "old"


def test_a_dipole_by_differences_is_about_the_origin():
    mol = gto.M(atom="He 0 0 0; H 0 0 1.2", basis="6-31g", spin=1, verbose=0)
    plain = mpccgen.gradient(mol, method="mp2", reference="rohf")["dipole"]
    mol.set_common_origin((0, 0, 1))
    assert mpccgen.gradient(mol, method="mp2", reference="rohf")["dipole"] == pytest.approx(plain, abs=1e-4)


def test_a_molecule_that_is_turned_keeps_its_energy():
    from ase import Atoms

    from mpccgen.ase import Calculator

    atoms = Atoms("O2", [(0, 0, 0), (0, 0, 1.2)], magmoms=[1, 1], calculator=Calculator(**MP2))
    mol = gto.M(atom="O 0 0 0; O 0 0 1.2", basis="6-31g", spin=2, verbose=0)
    before, scanner = atoms.get_potential_energy(), mpccgen.MPCC(mol.UHF().run(), method="mp2").run().as_scanner()
    atoms.rotate(90, "x")
    assert atoms.get_potential_energy() == pytest.approx(before, abs=1e-4)
    assert scanner.e_tot == pytest.approx(scanner(atoms.positions), abs=1e-5)
    with pytest.raises(mpccgen.InputError, match="other atoms, electrons or basis"):
        scanner(mol.copy().build(basis="3-21g"))


def test_a_composites_hf_gradient_is_hartree_focks():
    path = stretched("h2.xyz", "H", "H", 0.8)
    found, hf = mpccgen.gradient(path, **MP2, mp2_basis="cc-pvdz"), mpccgen.gradient(path, "cc-pvdz", method="hf")
    assert np.array(found["hf_gradient"]) == pytest.approx(np.array(hf["gradient"]), abs=1e-6)
