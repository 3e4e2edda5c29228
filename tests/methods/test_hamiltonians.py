"""Hamiltonians that are no molecule's: files, lattice models, and a mean field's own integrals. PySCF is the peer."""

from functools import cache

import numpy as np
import pytest
from embedded import embedding
from pyscf import ao2mo, cc, gto, mp, scf
from pyscf.tools import fcidump

import mpccgen
from mpccgen import InputError
from mpccgen.chem.input.fcidump import is_fcidump, read_fcidump
from mpccgen.chem.scf.model import solve_fcidump
from mpccgen.cli.app import execute

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
DIMER = """ &FCI NORB=2,NELEC=2,MS2=0,
  ORBSYM=1,1,
  ISYM=1,
 &END
4.0 1 1 1 1
4.0 2 2 2 2
-1.0 2 1 0 0
0.5 0 0 0 0
"""


def chain(n=6, U=4.0, V=0.0):
    eri, sites = np.zeros((n,) * 4), np.arange(n)
    eri[sites, sites, sites, sites] = U
    eri[sites[1:], sites[1:], sites[:-1], sites[:-1]] = eri[sites[:-1], sites[:-1], sites[1:], sites[1:]] = V
    return -np.eye(n, k=1) - np.eye(n, k=-1), eri


def hubbard(n=6, U=4.0, V=0.0, atoms=None, electrons=None, kind=scf.RHF):
    mol = gto.M(atom=atoms or [], verbose=0).set(
        nelectron=electrons or n, spin=(electrons or n) % 2, incore_anyway=True
    )
    mf, (h, eri) = kind(mol), chain(n, U, V)
    mf.get_hcore, mf.get_ovlp = lambda *_: h, lambda *_: np.eye(n)
    return mf.run(_eri=ao2mo.restore(8, eri, n), init_guess="1e", conv_tol=1e-12, max_cycle=300)


@cache
def water(**options):
    return scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0, **options)).run(conv_tol=1e-12)


def scaled(where):
    mol = water().mol
    if where == "_eri":
        return scf.RHF(mol).run(_eri=0.9 * mol.intor("int2e", aosym="s8"), conv_tol=1e-12)
    mf = scf.RHF(mol).density_fit("def2-universal-jkfit")
    mf.with_df._cderi = 0.9 * mf.with_df.build()._cderi
    return mf.run(conv_tol=1e-12)


def theirs(mf):
    return cc.CCSD(mf).run(conv_tol=1e-11, conv_tol_normt=1e-8, max_cycle=300)


def ours(mf, method, **options):
    result = embedding(mf, method=method, frozen="auto", tol=1e-8, **options).solve()
    assert result.converged
    return result


@pytest.mark.parametrize(
    "make",
    [
        hubbard,
        lambda: hubbard(V=1.5),
        lambda: hubbard(U=0),
        lambda: hubbard(4, U=8),
        lambda: hubbard(4, atoms="; ".join(f"H 0 0 {z}" for z in range(4))),
        lambda: hubbard(4, atoms="; ".join(f"H 0 0 {50 * z}" for z in range(4))),
        lambda: hubbard(U=2, electrons=5, kind=scf.UHF),
        lambda: scaled("_eri"),
        lambda: scaled("_cderi"),
    ],
    ids=["Hubbard", "extended", "free", "strong", "dummy atoms", "distant atoms", "doped", "_eri", "_cderi"],
)
def test_a_mean_fields_own_integrals_are_correlated_with_nothing_frozen(make):
    mf = make()
    result = ours(mf, "ccsd")
    assert result.e_corr == pytest.approx(theirs(mf).e_corr, abs=1e-7)
    assert result.e_mp2 == pytest.approx(mp.MP2(mf).run().e_corr, abs=1e-7)


def test_every_kind_of_method_takes_a_model():
    peer = theirs(mf := hubbard(8, U=2))
    assert ours(mf, "ccsd(t)").e_corr == pytest.approx(peer.e_corr + peer.ccsd_t(), abs=1e-7)
    assert ours(mf, "mpcc(t)").e_corr == pytest.approx(peer.e_corr + peer.ccsd_t(), abs=1e-6)
    assert ours(mf, "mpcc", orbitals="0-7").e_corr == pytest.approx(peer.e_corr, abs=1e-7)
    exact, dense = (ours(mf, "mpcc", orbitals="0-3", low_level=name) for name in ("exact", "dense"))
    assert (exact.sizes["I"], exact.sizes["A"]) == (2, 2) and exact.e_corr == pytest.approx(dense.e_corr, abs=1e-8)
    assert 1e-4 < abs(exact.e_corr - peer.e_corr) < 0.01
    assert embedding(mf, method="mpcc", orbitals="0-3").estimate().sizes == exact.sizes


def test_a_fragment_of_sites_lies_on_them():
    fragment = mpccgen.avas(hubbard(8), orbitals=[0, 1])
    for block in (fragment.occ_fragment, fragment.vir_fragment):
        assert block.shape[1] == 1 and np.square(block[:2]).sum() > 0.9


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ours(hubbard(U=-1), "ccsd"), "not positive"),
        (lambda: ours(hubbard(U=1, V=0.9), "ccsd"), "not positive"),
        (lambda: ours(hubbard(), "mpcc", orbitals=[6]), "counted from 0"),
        (lambda: ours(hubbard(), "mpcc", atoms=[0]), "--orbitals"),
        (lambda: ours(hubbard(), "ccsd", auxbasis="cc-pvdz-ri"), "leave out --auxbasis"),
        (lambda: embedding(hubbard(), method="ccsd", frozen="core"), "no core"),
        (lambda: embedding(scaled("_eri"), method="ccsd").response(), "no forces"),
    ],
)
def test_what_a_model_cannot_have_is_refused(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


@pytest.mark.parametrize("form", ["canonical", "by symmetry", "mixed", "eight digits"])
def test_a_molecules_file(form, tmp_path):
    mf, path = water(symmetry=True), tmp_path / "FCIDUMP"
    orbitals = {
        "by symmetry": mf.mo_coeff[:, np.argsort(mf.get_orbsym(), kind="stable")],
        "mixed": mf.mo_coeff @ np.linalg.qr(np.random.default_rng(0).normal(size=(13, 13)))[0],
    }.get(form, mf.mo_coeff)
    fcidump.from_mo(water().mol, path, np.array(orbitals), float_format=" %.8f" if form == "eight digits" else " %.16g")
    found = solve_fcidump(path)
    assert is_fcidump(path) and not found.remarks and found.mf.e_tot == pytest.approx(mf.e_tot, abs=1e-6)
    assert ours(found.mf, "ccsd").e_corr == pytest.approx(theirs(water()).e_corr, abs=1e-7)


@pytest.mark.parametrize("reference", ["uhf", "rohf"])
def test_a_files_cation(reference, tmp_path):
    fcidump.from_scf(water(), path := tmp_path / "water.fcidump")
    peer = getattr(scf, reference.upper())(water().mol.copy().set(charge=1, spin=1).build()).run(conv_tol=1e-12)
    mf = solve_fcidump(path, reference, charge=1, multiplicity=2).mf
    assert mf.e_tot + ours(mf, "ccsd").e_corr == pytest.approx(theirs(peer).e_tot, abs=1e-7)


def test_a_lattices_file(tmp_path):
    fcidump.from_integrals(path := tmp_path / "chain.txt", *chain(10), 10, 10)
    mf = solve_fcidump(path).mf
    assert is_fcidump(path) and mf.e_tot + ours(mf, "ccsd").e_corr == pytest.approx(theirs(hubbard(10)).e_tot, abs=1e-7)
    assert solve_fcidump(path, "uhf").mf.e_tot < mf.e_tot - 0.1  # an antiferromagnet


@pytest.mark.parametrize(
    "text",
    [
        DIMER,
        DIMER.lower().replace("&end", "/").replace("\n", "\r\n"),
        "# Hubbard dimer\n$FCI NORB = 2 NELEC = 2 UHF=.FALSE. $END\n\n" + DIMER.partition("END\n")[2].replace(" ", ","),
        DIMER.replace("4.0", "0.4D+01").replace("-1.0", "-1.0 1 2 0 0 ! hopping\n-.3 1 0 0 0\n\u22121.0"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_dimer_as_programs_and_people_write_it(text, encoding, tmp_path):
    (path := tmp_path / "dimer").write_text(text, encoding, newline="")
    mf = solve_fcidump(path).mf
    assert is_fcidump(path) and mf.e_tot + ours(mf, "ccsd").e_corr == pytest.approx(2.5 - np.sqrt(8), abs=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("&FCI", "", "no FCIDUMP header"),
        ("&END", "", "no FCIDUMP header"),
        ("NORB=2,", "", "no NORB"),
        ("NORB=2", "NORB=100000", "NORB=100000"),
        ("NELEC=2", "NELEC=5", "NELEC=5"),
        ("MS2=0", "MS2=1", "both even"),
        ("ISYM=1", "IUHF=1", "each spin"),
        ("2 2 2 2", "2 2 3 2", "line 6"),
        ("2 2 2 2", "2 0 2 0", "line 6"),
        ("2 2 2 2", "2 2 2", "line 6"),
        ("4.0 1", "nan 1", "line 5"),
        ("4.0 1", "(4.0,0.1) 1", "line 5"),
        ("2 1 0 0", "2 1 0 0\n-2.0 1 2 0 0", "as both -1 and -2"),
        ("-1.0 2 1 0 0\n0.5 0 0 0 0\n", "", "cut short"),
        ("4.0", "-4.0", "not positive"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(old, new, message, tmp_path):
    (path := tmp_path / "bad.fcidump").write_text(DIMER.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_fcidump(path)


@pytest.mark.parametrize(("method", "cause"), [("HF", "correlated method"), ("pbe", "atoms"), ("lmpcc", "atoms")])
def test_a_method_that_a_file_cannot_serve_is_refused_with_its_cause(method, cause, tmp_path):
    (path := tmp_path / "FCIDUMP").write_text(DIMER)
    with pytest.raises(InputError, match=f"needs (a )?{cause}"):
        mpccgen.run(path, method=method)


def test_the_class_takes_a_model():
    mf = hubbard(8, U=2)
    assert mpccgen.MPCC(mf, method="ccsd").run().run(conv_tol=1e-8).e_tot == pytest.approx(theirs(mf).e_tot, abs=1e-7)
    sites = mpccgen.MPCC(mf, orbitals=[0, 1, 2, 3]).run(conv_tol=1e-8)
    assert sites.e_corr == pytest.approx(ours(mf, "mpcc", orbitals="0-3").e_corr, abs=1e-8) and not sites.notices
    assert np.trace(sites.make_rdm1(ao_repr=True)) == pytest.approx(8)
    for use in (lambda: sites.nuc_grad_method().kernel(), lambda: mpccgen.LMPCC(mf).run()):
        with pytest.raises(InputError, match="own"):
            use()


def test_the_command_takes_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fcidump.from_integrals("chain.fcidump", *chain(8, U=2), 8, 8)
    peer, options = theirs(hubbard(8, U=2)), {"compare": "ccsd", "orbitals": "0-3", "checkpoint": "chain.h5"}
    first, again = (mpccgen.run("chain.fcidump", **options) for _ in range(2))
    assert first["ccsd"]["e_tot"] == pytest.approx(peer.e_tot, abs=1e-6)
    assert (first["method"], first["n_frozen"], first["n_frag_occ"], again["resumed"]) == ("mpcc", 0, 2, True)
    assert mpccgen.run("chain.fcidump")["e_tot"] == pytest.approx(peer.e_tot + peer.ccsd_t(), abs=2e-5)
    ionised = mpccgen.excite("chain.fcidump", kind="ip", states=1)["states"][0]["ev"]
    assert ionised / 27.211386 == pytest.approx(peer.ipccsd()[0], abs=1e-5)
    for flags in ([], ["--dry-run"]):
        assert execute(["run", "chain.fcidump", "--orbitals", "0,1", *flags]) == 0
        assert "MPCC on chain.fcidump" in (text := capsys.readouterr().out) and "None" not in text
    for command, message in (("run --basis sto-3g", "Leave out --basis"), ("gradient", "use `run`")):
        assert execute([*command.split(), "chain.fcidump"]) == 2 and message in capsys.readouterr().err
    with pytest.raises(InputError, match="--orbitals"):
        mpccgen.run("chain.fcidump", **options | {"orbitals": "0-2"})
    fcidump.from_integrals("chain.fcidump", *chain(8, U=3), 8, 8)
    with pytest.raises(InputError, match="the FCIDUMP file"):
        mpccgen.run("chain.fcidump", **options)
