"""Commands that once gave a wrong number with the exit status 0. Right values are PySCF's, with exact integrals."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from chemist import MOLECULES, forbid_scf, stretched, write_xyz
from pyscf import gto, lib, qmmm, scf

from mpccgen.cli.app import execute

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
FIT = 1e-3  # Eh an atom


@pytest.fixture(autouse=True)
def among_molecules(tmp_path, monkeypatch):
    shutil.copytree(MOLECULES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shell(capsys):
    return lambda line: (execute(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def answer(shell):
    def run(line):
        status, out, err = shell(line + " --json")
        assert status == 0, err
        return json.loads(out)

    return run


def has(sentences, text):
    return any(text in sentence for sentence in sentences)


def test_the_titles_charge_is_obeyed(answer):
    assert answer("run mg_dication.xyz --basis cc-pvdz --method mp2")["e_hf"] == pytest.approx(-198.824203, abs=FIT)
    assert answer("run hydroxide.xyz --basis cc-pvdz --method mp2")["e_hf"] == pytest.approx(-75.330847, abs=2 * FIT)


def test_an_option_overrides_the_title_with_a_notice(answer):
    neutral = answer("run mg_dication.xyz --basis sto-3g --method mp2 --charge 0")
    assert (
        neutral["n_occ"] + neutral["n_frozen"] == 6 and has(neutral["notices"], "charge=2") and not neutral["warnings"]
    )
    for option in ("--multiplicity 1", "--charge -2"):
        assert has(answer(f"run o2_triplet.xyz --basis 6-31g --dry-run {option}")["notices"], "multiplicity=3")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run o2_triplet.xyz --reference rhf", "multiplicity 3"),
        ("fragment o2_triplet.xyz --reference rhf", "multiplicity 3"),
        ("interaction o2_triplet.xyz --split 1", "multiplicity 3"),
        ("reaction '2 h2.xyz + o2_triplet.xyz -> 2 water.xyz' --reference rhf", "multiplicity 3"),
        ("scan h2.xyz triplet.xyz", "triplet.xyz has the multiplicity 3"),
        ("run doublet.xyz", "10 electrons, which cannot have the multiplicity 2"),
        ("run water.xyz --stability folow", "'follow'"),
        ("run water.xyz --solvent watr", "'water'"),
        ("run water.xyz --point-charges missing.txt", "missing.txt"),
        ("run water.xyz --point-charges q.txt --checkpoint q.txt", "would replace"),
    ],
)
def test_refusals(shell, monkeypatch, line, message):
    forbid_scf(monkeypatch)
    write_xyz("doublet.xyz", WATER, title="0 2"), stretched("triplet.xyz", "H", "H", 0.9, title="spin=2")
    Path("q.txt").write_text("0 0 3 1\n")
    status, _, err = shell(line + " --basis sto-3g")
    assert status == 2 and message in err


def test_a_saddle_is_warned_of_or_followed(answer):
    stretched("c2.xyz", "C", "C", 1.25, 1.27)  # whose symmetry holds the SCF on its saddle
    line = "scan c2.xyz --basis 6-31g --method mp2 --checkpoint scan.h5"
    saddle, lower = answer(f"{line} --stability check"), answer(f"{line} --stability follow")
    assert saddle["stable"] is False and sum("--stability follow" in w for w in saddle["warnings"]) == 1
    assert all(new["e_hf"] < old["e_hf"] - 0.01 for old, new in zip(saddle["points"], lower["points"]))
    frames = Path("h4_scan.xyz").read_text().splitlines()
    Path("first_and_third.xyz").write_text("\n".join(frames[:6] + frames[12:18]))
    followed = answer("scan first_and_third.xyz --basis 6-31g --method mpcc --stability follow")
    assert followed["stable"] and not has(followed["warnings"], "--stability")
    assert followed["points"][1]["kcal_per_mol"]["total"] == pytest.approx(-24.9, abs=0.1)
    line = "run h4.xyz --basis 6-31g --method mp2 --stability"
    assert answer(f"{line} follow")["e_hf"] == pytest.approx(-1.933862, abs=1e-6)
    assert answer(f"{line} skip")["stable"] is None


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("cbd.xyz", "cbd_rotated.xyz", "--basis sto-3g --method mp2 --frozen core"),
        ("bn.xyz", "bn.xyz --tol 1e-9", "--basis cc-pvdz --method mp2"),
    ],
)
def test_following_finds_one_solution(answer, first, second, options):
    one, other = (answer(f"run {line} {options} --stability follow")["e_tot"] for line in (first, second))
    assert one == pytest.approx(other, abs=1e-6)


def test_a_run_without_real_eigenvectors_goes_on_in_the_laplace_form(shell, answer):
    line = "run bn.xyz --basis cc-pvdz --minao minao --stability follow"
    result = answer(line)
    assert result["e_corr"] == pytest.approx(answer(f"{line} --low-level dense --tol 1e-7")["e_corr"], abs=1e-6)
    assert has(result["notices"], "Laplace form") and result["plan"]["form"] == "laplace"
    status, _, err = shell(f"{line} --form spectral")
    assert status == 3 and "Use --form laplace" in err


def test_a_scan_gives_each_kind_of_warning_once(shell):
    stretched("lih.xyz", "Li", "H", 5.0, 5.2, 5.4)
    result = json.loads(shell("scan lih.xyz --basis 6-31g --method ccsd --max-cycle 6 --json")[1])
    for text in ("Not converged after", "T1 diagnostic", "An amplitude is"):
        assert all(has(point["warnings"], text) for point in result["points"])
        assert sum(text in warning for warning in result["warnings"]) == 1


def test_a_relativistic_basis_switches_x2c_on(answer):
    result = answer("fragment cu_cation.xyz --basis cc-pvtz-dk --minao minao --stability skip")
    assert result["e_hf"] == pytest.approx(-1652.915, abs=1.5 * FIT) and has(result["notices"], "X2C")


def test_every_species_of_a_difference_has_x2c_if_one_needs_it(answer):
    stretched("f2.xyz", "F", "F", 1.41), stretched("hf.xyz", "H", "F", 0.92)
    result = answer("reaction 'h2.xyz + f2.xyz -> 2 hf.xyz' --basis cc-pvdz,F=cc-pvdz-dk --method mp2")
    assert [part["x2c"] for part in result["parts"]] == [True] * 3
    assert result["parts"][0]["e_tot"] == pytest.approx(
        answer("run h2.xyz --basis cc-pvdz --method mp2 --x2c")["e_tot"], abs=1e-9
    )


def test_iodine_with_all_its_electrons(answer):
    result = answer("reaction 'h2.xyz + i2.xyz -> 2 hi.xyz' --basis 3-21g --method mp2")
    assert result["parts"][2]["e_hf"] == pytest.approx(-6887.870996, abs=2 * FIT)
    assert result["kcal_per_mol"]["total"] == pytest.approx(-5.54, abs=0.1)


def test_a_basis_for_each_element(shell, answer):
    line = "run hi.xyz --basis '6-31g(d,p),I=lanl2dz' --auxbasis H=cc-pvdz-ri --method mp2"
    result = answer(line)
    assert (result["n_ao"], result["n_occ"], result["n_frozen"]) == (13, 4, 0) and "H=cc-pvdz-ri" in result["auxbasis"]
    _, out, err = shell(line)
    assert "Notice: I has the effective core potential" in err and "Warning: I has" not in err
    assert result["auxbasis"] in out and result["scf_auxbasis"] in out and "RHF, stable" in out and "T1" not in out


def test_a_solvent_and_point_charges_are_pyscfs(answer):
    mol, line = gto.M(atom=WATER, basis="6-31g", verbose=0), "run water.xyz --basis 6-31g --method mp2"
    Path("q.txt").write_text("0 0 -2.5 0.8\n")
    vacuum = answer(line)["e_hf"] - scf.RHF(mol).kernel()
    for option, mf in [
        ("--solvent Water", scf.RHF(mol).PCM()),
        ("--point-charges q.txt", qmmm.mm_charge(scf.RHF(mol), [(0, 0, -2.5)], [0.8])),
    ]:
        assert answer(f"{line} {option}")["e_hf"] - mf.kernel() == pytest.approx(vacuum, abs=1e-5)


def test_other_programs_files_and_a_periodic_one(answer):
    assert len(answer("scan h2.allxyz --basis sto-3g --method mp2")["points"]) == 2
    assert has(answer("run periodic.xyz --basis sto-3g --method mp2")["notices"], "periodic")


def test_complexes_split_at_their_weakest_contact(answer):
    result = answer("interaction na_h2o.xyz --charges 1,0 --basis sto-3g --method mp2")
    assert result["monomers"] == [[0], [1, 2, 3]] and has(result["notices"], "Na0") and not result["warnings"]
    parts = answer("interaction icl_nh3.xyz --basis lanl2dz --method mp2 --dry-run")["parts"]
    assert [part["n_occ"] for part in parts] == [11, 7, 4, 7, 4]
    stretched("ne2.xyz", "Ne", "Ne", 3.1)
    assert not answer("interaction ne2.xyz --basis 6-31g --method mp2 --dry-run")["warnings"]


def test_atoms_in_a_barrier(answer):
    write_xyz("linear.xyz", "O 0 0 0; H 0 0.93 0; H 0 -0.93 0")
    options = "--basis 6-31g --minao sto-3g --atoms 0,1"
    start, top = answer(f"reaction 'water.xyz -> linear.xyz' {options}")["parts"]
    assert top["e_tot"] == pytest.approx(answer(f"run linear.xyz {options}")["e_tot"], abs=1e-9)
    assert start["n_frag_vir"] < 2


def test_a_reaction_advises_only_what_it_takes(answer):
    write_xyz("proton.xyz", "H 0 0 0", title="1 1")
    line = "reaction 'water.xyz -> hydroxide.xyz + proton.xyz' --basis 6-31g --minao sto-3g"
    warnings = answer(line)["warnings"]
    assert has(warnings, "do not add up") and not has(warnings, "better --threshold")
    assert has(answer("run h2.xyz --basis 6-31g --method mpcc")["warnings"], "--atoms")
    result = answer("reaction '2 h2.xyz -> h4.xyz' --basis 6-31g --method mpcc")
    assert has(result["warnings"], "CCSD's price") and "--atoms" not in json.dumps(result)


@pytest.mark.parametrize("folder", ["missing", "water.xyz"])
def test_a_scratch_folder_that_cannot_be_written(shell, monkeypatch, folder):
    monkeypatch.setattr(lib.param, "TMPDIR", folder)
    status, _, err = shell("run h2.xyz --basis sto-3g --method mp2")
    assert status == 2 and f"scratch folder {folder}" in err and "PYSCF_TMPDIR" in err


def test_the_laplace_form_beside_a_deep_core(answer):
    stretched("cuh.xyz", "Cu", "H", 1.463)
    assert answer("run cuh.xyz --basis def2-svp --minao minao --form laplace --frozen 0")["e_corr"] == pytest.approx(
        -0.413624, abs=1.5e-6
    )


def redirected(line, redirection, **streams):
    command = f"exec {shlex.quote(sys.executable)} -m mpccgen {line} {redirection}"
    return subprocess.run(command, shell=True, text=True, stderr=subprocess.PIPE, **streams)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
def test_streams_that_cannot_be_written():
    run = "run h2.xyz --basis sto-3g --method mp2 --json"
    for line, redirection, message in [
        (run, ">&-", "it is closed"),
        (run, ">/dev/full", '"e_tot"'),
        ("--help", ">/dev/full", "No space left"),
    ]:
        done = redirected(line, redirection)
        assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    done = redirected(run, "2>&-", stdout=subprocess.PIPE)
    assert done.returncode == 0 and json.loads(done.stdout)["converged"]
    assert redirected("rnu", "2>/dev/full").returncode == 2


@pytest.mark.parametrize("line", ["--help", "show mp2", "run h2.xyz --basis sto-3g --method mp2 --dry-run"])
def test_a_closed_pipe(line):
    reader, writer = os.pipe()
    os.close(reader)
    done = redirected(line, "", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")
