"""Titles as collections write them, other programs' dialects of XYZ, and the molecules of a complex."""

import numpy as np
import pytest
from chemist import MOLECULES

from mpccgen import InputError
from mpccgen.chem.input.geometry import geometry_doubts, partners
from mpccgen.chem.input.title import PERIODIC, UnclearTitle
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
    ],
)
def test_charge_and_spin(title, charge, multiplicity):
    geometry = titled(title)
    assert (geometry.charge, geometry.multiplicity_at(charge or 0), geometry.remarks) == (charge, multiplicity, ())


@pytest.mark.parametrize(
    "title",
    [
        *("2", "frame 2 1", "2 -76.4", "-76.4 1", "2 1.5", "12 1", "2 100", "1 1 0.05", "2 of 3", "2024 1 5"),
        *("gdb 2\t1\t3.0", "i = 2, time = 1.000, E = -17.2", " energy: -5.07 gnorm: 0.0001 xtb: 6.6.1"),
        *("1,2-dichloroethane", "1,3 butadiene", "2,2 dimethylpropane", "UHF 6-31G", "uhf=true", "q=0.2 s=1"),
        *("Mulliken charge: 2", "point charge 2", "charge transfer 2", "charge: unknown", "charge_a=2", "discharge=2"),
        *("Properties=species:S:1:pos:R:3:charge:R:1:spin:R:1", 'Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"'),
    ],
)
def test_ordinary_titles_state_nothing(title):
    geometry = titled(title)
    assert (geometry.charge, geometry.multiplicity_at(0), geometry.remarks) == (None, None, ())


@pytest.mark.parametrize("title", ["1,2 dichloroethane", "2,1", "triplet water", "the dication", "q=2"])
def test_a_title_that_may_state_something_is_warned_of(title):
    geometry = titled(title)
    assert geometry.charge is None and [type(remark) for remark in geometry.remarks] == [UnclearTitle]


@pytest.mark.parametrize("title", ["charge=0 total_charge=2", "mult=1 uhf=2", "mult=0", "mult=1.5", "spin=-2"])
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
