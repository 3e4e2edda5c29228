"""Titles as collections write them, other programs' dialects of XYZ, and the molecules of a complex."""

import numpy as np
import pytest
from chemist import MOLECULES

from mpccgen import InputError
from mpccgen.chem.input.atoms import geometry_of
from mpccgen.chem.input.geometry import geometry_doubts, partners
from mpccgen.chem.input.title import PERIODIC
from mpccgen.chem.input.xyz import parse_xyz, read_xyz

WATER = "O 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n"


def titled(title):
    return parse_xyz(f"3\n{title}\n{WATER}")[0]


def atoms(text):
    return parse_xyz(text.replace(";", "\n"))[0]


@pytest.mark.parametrize(
    ("title", "charge", "multiplicity"),
    [
        ("2 1", 2, 1),
        ("  0\t3 ", 0, 3),
        ("\u22121 2", -1, 2),
        ("+1,2", 1, 2),
        ("0,1", 0, 1),
        ("2, 1", 2, 1),
        ('"2 1",,,', 2, 1),
        ("# 2 1", 2, 1),
        ("2 1 water dication", 2, 1),
        ("0 3 E=-76.1", 0, 3),
        ("total_charge=2", 2, None),
        ("chrg=-2 uhf=2", -2, 3),
        ("$chrg 2 $spin 0", 2, 1),
        ("xtb --chrg -1 --uhf 1", -1, 2),
        ("Charge =  2 Multiplicity = 3", 2, 3),
        ("charge: 2, mult: 1", 2, 1),
        ("water, charge -2, multiplicity 1.", -2, 1),
        ("charge=2,mult=3", 2, 3),
        ("name: charge=2", 2, None),
        ("charge=2-", -2, None),
        ('{"charge": 2, "spin_multiplicity": 3}', 2, 3),
        ("CSD_code = ABCDEF | q = 2 | S = 1 | MND = 4", 2, 3),
        ("spin=0", None, 1),
        ("spin=1", None, 1),
        ("spin=2", None, 3),
        ("spin=3", None, 3),
        ("charge=1 spin=1", 1, 2),
        ("charge=1 spin=2", 1, 2),
        ("charge=1 spin=3/2", 1, 4),
        ("spin=triplet", None, 3),
        ("2S+1=3", None, 3),
        ('comment="from charge=2 run" charge=0', 0, None),
        ("comment='a mult=3, charge 2 run'", None, None),
        (r'note="a \"charge=2\" run"', None, None),
        ("2,2'-bipyridine charge=2 4,4'", 2, None),
        ('"water charge=2"', 2, None),
        ("magmom=1.98", None, 3),
        ("water triplet", None, 3),
        ("H2O_Quintet.log", None, 5),
        ('state="triplet"', None, 3),
        ("open-shell singlet", None, 1),
        ("charge=0 spin=0 at the triplet cation's geometry", 0, 1),
        ("water cation", 1, None),
        ("doublet anion", -1, 2),
        ("water radical cation", 1, 2),
        ("1,2 water cation", 1, 2),
        ("charge=2 triplet", 2, 3),
        ("the dication", 2, None),
        ("H2O+", 1, None),
        ("[H2O]2+, triplet", 2, 3),
        ("OH2^2-", -2, None),
        ("H\u2082O\u00b2\u207a", 2, None),
    ],
)
def test_charge_and_spin(title, charge, multiplicity):
    geometry = titled(title)
    assert (geometry.charge, geometry.state(), geometry.remarks) == (charge, (charge or 0, multiplicity), ())


@pytest.mark.parametrize(
    "title",
    [
        *("2", "frame 2 1", "2 -76.4", "-76.4 1", "2 1.5", "12 1", "2 100", "1 1 0.05", "2 of 3", "2024 1 5"),
        *("gdb 2\t1\t3.0", "i = 2, time = 1.000, E = -17.2", " energy: -5.07 gnorm: 0.0001 xtb: 6.6.1"),
        *("1,2-dichloroethane", "1,3 butadiene", "2,2 dimethylpropane", "UHF 6-31G", "uhf=true", "q=0.2 s=1"),
        *("1,4 benzoquinone", "2,3 butanedione", "1,2 H shift", "1,2 oxazole", "1,2 xylene", "2,3 epoxybutane"),
        *("1,2 dichloroethane", "2,3 dimethylbutane", "1,2 ethanediol", "cis- and trans-", "application", "MP2/6-31+G"),
        *("H+ OH- pair", "cation and anion", "without Na+", "O-H 0.96", "3D structure", "s=1"),
        *("Mulliken charge: 2", "point charge 2", "charge transfer 2", "charge: unknown", "charge_a=2", "discharge=2"),
        *("Properties=species:S:1:pos:R:3:charge:R:1:spin:R:1", 'Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"'),
    ],
)
def test_ordinary_titles_state_nothing(title):
    geometry = titled(title)
    assert (geometry.charge, geometry.state(), geometry.remarks) == (None, (0, None), ())


@pytest.mark.parametrize(
    ("title", "what"),
    [
        *(
            (title, "charge")
            for title in ("2,1", "1,2 benzene", "1,2 methanol", "1,2 pyridine", "q=2", "2 3 water", "OH- and a proton")
        ),
        *((title, "multiplicity") for title in ("diradical", "water radical", "singlet-triplet gap", "doublet")),
        *((title, "multiplicity") for title in ("high-spin", "S=1", "3B1 state", "magmom=1.5")),
    ],
)
def test_an_unclear_title_is_refused_unless_options_settle_it(title, what):
    with pytest.raises(InputError, match=f"The {what} of .* is unclear.*--{what}"):
        titled(title).state()
    assert titled(title).state(0, 3) == (0, 3)


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("Mg2+;Mg 0 0 0", (2, None)),
        ("Zn++;Zn 0 0 0", (2, None)),
        ("H2+;H 0 0 0;H 0 0 1", (1, None)),
        ("O2-;O 0 0 0", (-2, None)),
        ("O2- radical;O 0 0 0;O 0 0 1.3", (-1, 2)),
        ("hydroxyl radical;O 0 0 0;H 0 0 1", (0, 2)),
        ("sodium cation;Na 0 0 0", (1, None)),
    ],
)
def test_the_atoms_settle_what_words_mean(text, state):
    assert atoms(f"{text.count(';')};{text}").state() == state


@pytest.mark.parametrize("text", ["iron cation;Fe 0 0 0", "phosphate anion;P 0 0 0;O 1 1 1;O 1 -1 -1;O -1 1 -1"])
def test_an_ion_that_may_have_several_charges_is_refused(text):
    with pytest.raises(InputError, match=r"charge .* is unclear"):
        atoms(f"{text.count(';')};{text}").state()


def test_a_triplet_that_ase_saved():
    (methylene,) = read_xyz(MOLECULES / "ch2_magmoms.xyz")
    assert (methylene.state(), methylene.label) == ((0, 3), "")


@pytest.mark.parametrize(
    ("given", "state", "notices"),
    [
        ({}, (0, None), 0),
        ({"magmoms": [0, 0, 0], "charges": [0, 0, 0]}, (0, None), 0),
        ({"magmoms": [-1, -0.5, -0.5]}, (0, 3), 0),
        ({"magmoms": [[0, 2, 0], [0, 0, 0], [0, 0, 0]]}, (0, 3), 0),
        ({"charges": [0.34, 0.33, 0.34], "magmoms": [1, 0, 0]}, (1, 2), 0),
        ({"charges": [-0.8, 0.4, 0.4]}, (0, None), 0),
        ({"info": {"total_charge": 2, "mult": 3}}, (2, 3), 0),
        ({"info": {"charge": np.float64(1), "spin": np.int64(2)}}, (1, 2), 0),
        ({"info": {"spin": 2}}, (0, 3), 0),
        ({"info": {"uhf": 2, "dipole": np.ones(3)}}, (0, 3), 0),
        ({"info": {"water": True, "triplet": True}}, (0, 3), 0),
        ({"info": {"comment": "dication"}}, (2, None), 0),
        ({"info": {"multiplicity": 1, "charge": 0}, "magmoms": [2, 0, 0], "charges": [2, 0, 0]}, (0, 1), 2),
    ],
)
def test_atoms_and_their_file_are_read_alike(given, state, notices, tmp_path):
    ase_io, water = pytest.importorskip("ase.io"), titled("")
    made = pytest.importorskip("ase").Atoms(water.symbols, water.coordinates, **given)
    ase_io.write(tmp_path / "saved.xyz", made)
    for geometry in (geometry_of(made), *read_xyz(tmp_path / "saved.xyz")):
        assert (geometry.state(), len(geometry.remarks)) == (state, notices)
    assert (geometry_of(made).species == water.species) == (state == (0, None) and geometry.charge is None)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"charges": [0.5, 0, 0]}, "initial_charges that add up to 0.5"),
        ({"info": {"charge": 0.5}}, "not a whole number"),
        ({"info": {"spin": 0, "mult": 3}}, "contradicts"),
        ({"pbc": True}, "periodic"),
    ],
)
def test_atoms_that_are_refused(given, message):
    water = titled("")
    with pytest.raises(InputError, match=message):
        geometry_of(pytest.importorskip("ase").Atoms(water.symbols, water.coordinates, **given)).state()


@pytest.mark.parametrize(
    ("title", "label"),
    [
        ("charge=0 multiplicity=1 energy_hartree=-75.0", ""),
        ('Properties=species:S:1:pos:R:3 r=0.9 energy=-2040.1 pbc="F F F"', "r=0.9"),
        ("bent, Charge = 0, at 104\u00b0", "bent, at 104\u00b0"),
    ],
)
def test_a_label_leaves_out_what_programs_write(title, label):
    assert titled(title).label == label


@pytest.mark.parametrize(
    "title", ["charge=0 total_charge=2", "mult=1 uhf=2", "mult=0", "mult=1.5", "spin=-2", "spin=2 mult=1"]
)
def test_a_wrong_title_is_refused(title):
    with pytest.raises(InputError, match="line 2"):
        titled(title)


def test_a_multiplicity_belongs_to_its_charge():
    assert titled("1 2").multiplicity_at(0) is None
    assert [titled("spin=2").multiplicity_at(charge) for charge in (0, 1)] == [3, 2]


@pytest.mark.parametrize("name", ["water_qm9.xyz", "water_tinker.xyz"])
@pytest.mark.parametrize("copies", [1, 2])
def test_other_programs_water(name, copies):
    frames = parse_xyz((MOLECULES / name).read_text() * copies)
    assert len(frames) == copies
    for frame in frames:
        assert frame.symbols == ("O", "H", "H") and frame.charge is None
        np.testing.assert_array_equal(frame.coordinates, titled("").coordinates)


def test_orcas_frames():
    frames = read_xyz(MOLECULES / "h2.allxyz")
    assert [(frame.title, frame.coordinates[1, 2]) for frame in frames] == [("step 1", 0.74), ("step 2", 0.8)]


def test_tinkers_names_title_and_cell():
    ion = atoms("3 charge=-1;20.0 20.0 20.0 90 90 90;1 OW 0 0 0 1 2;2 HW1 0 0 1 2 1;3 Na+ 0 0 4 7")
    assert (ion.symbols, ion.title, ion.charge, ion.remarks) == (("O", "H", "Na"), "charge=-1", -1, (PERIODIC,))
    for text, message in [
        ("2 x;1 CA 0 0 0 1 2;2 O 0 0 1.2 2 1", "line 2: the name 'CA' may be C or Ca"),
        ("3 x;1 C 0 0 0 1 2;2 O 0 0 1.2 2 1", "line 1: the atom count is 3, but 2"),
        ("1 x;1 C 0 0 0 1 2;2 O 0 0 1.2 2 1", "line 3: an atom count should"),
    ]:
        with pytest.raises(InputError, match=message):
            atoms(text)


def test_a_periodic_cell_is_noticed():
    assert read_xyz(MOLECULES / "periodic.xyz")[0].remarks == (PERIODIC,)


def test_complexes_split_as_a_chemist_would():
    assert partners(read_xyz(MOLECULES / "na_h2o.xyz")[0]) == [[0], [1, 2, 3]]
    assert partners(read_xyz(MOLECULES / "icl_nh3.xyz")[0]) == [[0, 1], [2, 3, 4, 5]]
    assert partners(atoms(WATER + "Na 0 0 -2.25;Cl 0 0 -4.63")) == [[0, 1, 2], [3, 4]]
    assert partners(atoms("Cu 0 0 0;C 0 0 1.9;O 0 0 3.02")) == [[0], [1, 2]]
    assert partners(atoms("Li 0 0 0;H 0 0.375 2;H 0 -0.375 2")) == [[0], [1, 2]]
    for whole in (WATER, "F 0 0 -1.38;Be 0 0 0;F 0 0 1.39", "I 0 0 -2.93;I 0 0 0;I 0 0 2.93"):
        assert len(partners(atoms(whole))) == 1


def test_rare_gases_need_no_bonds():
    assert not geometry_doubts(atoms("Ar 0 0 0;Ne 0 0 3.5")) + geometry_doubts(atoms("Na 0 0 0;Ar 0 0 3.8"))
    for side in (1.05, 1.2, 1.4, 2.0):
        assert not geometry_doubts(atoms(f"H 0 0 0;H {side} 0 0;H {side} {side} 0;H 0 {side} 0"))
    assert geometry_doubts(atoms("H 0 0 0;H 0 0 1.4")) and geometry_doubts(atoms("H 0 0 0;H 0 0 1.4;H 6 0 0;H 6 0 1.4"))
    assert geometry_doubts(atoms("He 0 0 0;H 0 0 1.46")) and geometry_doubts(atoms("Li 0 0 0;Li 0 0 5.05"))


def test_a_stretched_bond_is_doubted_only_if_it_would_be_a_bond_in_bohr():
    assert not any(geometry_doubts(atoms(text)) for text in ("F 0 0 0;F 0 0 1.9", "Li 0 0 0;H 0 0 8"))
    assert all(
        geometry_doubts(atoms(text)) for text in ("F 0 0 0;F 0 0 2.67", "N 0 0 0;N 0 0 2.07", "H 0 0 0;F 0 0 1.73")
    )
