import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpccgen.chem.input import plaintext, xyz
from mpccgen.chem.input.geometry import bonded_groups, geometry_doubts
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import parse_xyz, read_xyz
from mpccgen.errors import InputError

ATOMS = "O 0.0 0.0 0.0\nH 0.0 0.757 0.587\nH 0.0 -0.757 0.587\n"
WATER = "3\nwater\n" + ATOMS
COORDINATES = [[0, 0, 0], [0, 0.757, 0.587], [0, -0.757, 0.587]]
FUZZ = settings(derandomize=True, deadline=None, max_examples=300, database=None)


def assert_water(frames):
    (frame,) = frames
    assert frame.symbols == ("O", "H", "H")
    np.testing.assert_allclose(frame.coordinates, COORDINATES, rtol=0, atol=1e-12)


def atoms_with(*replacements):
    atoms = ATOMS
    for old, new in replacements:
        atoms = atoms.replace(old, new)
    return "3\nwater\n" + atoms


SPELLINGS = {
    "CRLF": WATER.replace("\n", "\r\n"),
    "CR": WATER.replace("\n", "\r"),
    "doubled CR": WATER.replace("\n", "\r\r\n"),
    "no last newline": WATER.rstrip(),
    "end-of-file mark": WATER + "\x1a",
    "tabs": WATER.replace(" ", "\t"),
    "no-break spaces": WATER.replace(" ", "\u00a0"),
    "zero-width spaces": WATER.replace(" ", " \u200b"),
    "commas": WATER.replace(" ", ","),
    "commas and spaces": WATER.replace(" ", ", "),
    "commas after the symbol's space": atoms_with((" ", ", "), ("O,", "O"), ("H,", "H")),
    "semicolons": WATER.replace(" ", ";"),
    "bars": WATER.replace(" ", " | "),
    "decimal commas": WATER.replace(".", ","),
    "decimal commas and semicolons": WATER.replace(".", ",").replace(" ", ";"),
    "spreadsheet": "3,,,\nwater,,,\n" + ATOMS.replace(" ", ",") + ",,,\n",
    "quoted cells": "3\nwater\n" + "".join('"' + row.replace(" ", '","') + '"\n' for row in ATOMS.splitlines()),
    "lower case": WATER.lower(),
    "atomic numbers": atoms_with(("O", "8"), ("H", "1")),
    "labels": atoms_with(("O", "O1"), ("H", "H12")),
    "crystallographic labels": atoms_with(("O", "O(1)"), ("H", "H2a")),
    "deuterium": atoms_with(("H", "D")),
    "Fortran": WATER.replace("0.757", "7.57D-01"),
    "Mathematica": WATER.replace("0.587", "5.87*^-1"),
    "bare points and plus signs": atoms_with(("0.0", "0."), ("0.587", "+.587")),
    "minus sign": WATER.replace("-", "\u2212"),
    "en dash": WATER.replace("-", "\u2013"),
    "full-width digits": WATER.replace("7", "\uff17"),
    "extra columns": atoms_with(("\n", " 0.1 text\n")),
    "comments": "# made by hand\n" + atoms_with(("\n", " # a; b, c\n")),
    "blank title": "3\n\n" + ATOMS,
    "number as title": "3\n17\n" + ATOMS,
    "atom as title": "3\nN 1 2 3\n" + ATOMS,
    "separators in the title": "3\na\fb\u2028c\x85d\n" + ATOMS,
    "no title": "3\n" + ATOMS,
    "no header": ATOMS,
    "title but no count": "water\n" + ATOMS,
    "blank lines": "\n\n" + WATER + "\n  \n\n",
    "double spacing": WATER.replace("\n", "\n\n"),
    "forces first": '3\nProperties=species:S:1:forces:R:3:pos:R:3 pbc="F F F"\n'
    + ATOMS.replace("O", "O 1 2 3").replace("H", "H 4 5 6"),
    "species last": '3\nproperties="pos:R:3:Z:I:1"\n0 0 0 8\n0 .757 .587 1\n0 -.757 .587 1\n',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_water(spelling):
    assert_water(parse_xyz(SPELLINGS[spelling]))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "latin-1", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    path = tmp_path / "water.xyz"
    path.write_bytes(WATER.replace("water", "0.96 \u00c5").encode(encoding))
    assert_water(read_xyz(path))
    assert read_xyz(path)[0].title == "0.96 \u00c5"


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis"])
@pytest.mark.parametrize("title", ["\u6c34\u5206\u5b50", " \u6c34\u5206\u5b50"])
def test_a_title_in_another_code_page_costs_only_the_title(tmp_path, title, encoding):
    (path := tmp_path / "water.xyz").write_bytes(WATER.replace("water", title).encode(encoding))
    assert_water(read_xyz(path))


def test_nuclear_repulsion(geometry):
    assert make_molecule(geometry("water.xyz"), "sto-3g").energy_nuc() == pytest.approx(9.18826, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4\nwater\n" + ATOMS, "line 1: the atom count is 4, but 3"),
        ("4\n\n" + ATOMS, "line 1: the atom count is 4, but 3"),
        ("2\nwater\n" + ATOMS, "line 1: the atom count is 2, but 3"),
        ("0\nnothing\n", "line 1: the atom count is 0"),
        (WATER + "3\ncut short\nO 0 0 0\n", "line 6: the atom count is 3, but 1"),
        (WATER.replace("0.757 0.587", "0.757 0.5+0.087"), "line 4: the coordinate '0.5\\+0.087'"),
        (WATER.replace("-0.757", "__import__('os').getpid()"), "line 5: the coordinate"),
        *(
            (WATER.replace("-0.757", bad), "line 5: the coordinate")
            for bad in ("nan", "inf", "1e999", "1_0", "1\u00b2")
        ),
        (WATER.replace("-0.757", "1.234,5"), "line 5: the coordinate"),
        (WATER.replace("O ", "Xx "), "line 3: 'Xx' is not an element"),
        (WATER.replace("O ", "0 "), "line 3: '0' is not an element"),
        (WATER.replace("-0.757", "0.757"), "line 5: .* same spot as that on line 4"),
        (WATER.replace("-0.757 ", ""), "line 5: cannot read an atom"),
        (atoms_with((" ", ","), ("-0.757", "")), "line 5: the coordinate ''"),
        (atoms_with(("O", "O 8.0"), ("H", "H 1.0")), "line 3: .*nuclear charge"),
        ("1 8 0 0 0\n2 1 0 0 1\n3 1 0 1 0", "line 1: .*number the atoms"),
        (ATOMS + WATER, "line 4: an atom count follows"),
        (atoms_with((" ", ","), (".", ",")), "line 3: .*decimal"),
        (atoms_with(("O", "1 O"), ("H", "1 H")), "line 3: the coordinate 'O'"),
        ("Xx 0 0 0\nH 0 0 1\n", "line 1: 'Xx' is not an element"),
        ("O 0 0\nH 0 0 1\nH 0 1 0\n", "line 1: cannot read an atom"),
        ("3\ncharge=0.5\n" + ATOMS, "line 2: the charge"),
        ("3\nProperties=species:S:1:forces:R:3\n" + ATOMS, "line 2: Properties"),
        ("2\ncoordinates in Bohr\nN 0 0 0\nN 0 0 2.07\n", "line 2: .*--unit bohr"),
        ("", "no atoms"),
        ("\x1f\x8b\0\3", "not a text file"),
        ("2 1\n" + ATOMS, "line 1: cannot read an atom"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_xyz(text)


@pytest.mark.parametrize(
    ("title", "charge"),
    [
        ("charge=-1", -1),
        ('Charge = "+2" x', 2),
        ("charge=\u22121, ok", -1),
        ("charge=1.0", 1),
        ("mulliken_charge=3", None),
    ],
)
def test_charge_on_the_title_line(title, charge):
    assert parse_xyz(f"3\n{title}\n{ATOMS}")[0].charge == charge


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("$coord\n 0.0 0.0 0.1 o\n 0.0 1.4 -0.9 h\n$end\n", "Turbomole"),
        ("%chk=water.chk\n# opt\n\nwater\n\n0 1\n" + ATOMS, "Gaussian"),
        ("#p MP2/cc-pVDZ\n\nwater\n\n0 1\n" + ATOMS, "Gaussian"),
        ("! MP2 def2-SVP\n# as MP2/cc-pVDZ\n* xyz 0 1\n" + ATOMS + "*\n", "ORCA"),
        ("$molecule\n0 1\n" + ATOMS + "$end\n", "Q-Chem"),
        ("HETATM    1  O   HOH A   1       0.000   0.000   0.000  1.00  0.00           O\nEND\n", "PDB"),
        ("962\n  program\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n 0.0 0.0 0.0 O 0 0\nM  END\n$$$$\n", "SDF"),
        ("@<TRIPOS>MOLECULE\nwater\n 1 0\n@<TRIPOS>ATOM\n1 O 0.0 0.0 0.0 O.3\n", "mol2"),
        ("O\n1.0\n9 0 0\n0 9 0\n0 0 9\nO\n1\nCartesian\n0 0 0\n", "POSCAR"),
        ("data_water\nloop_\n_atom_site_label\nO1\n", "CIF"),
        ("O\nH 1 0.96\nH 1 0.96 2 104.5\n", "Z-matrix"),
    ],
)
def test_another_format_is_named(text, name):
    with pytest.raises(InputError, match=f"seems to be .*{name}"):
        parse_xyz(text)


def test_frames():
    frames = parse_xyz(f"3\n1\n{ATOMS}\n1\n2\nHe 0 0 0\n\ufeff3\n=1+1 <b>\n{ATOMS}")
    assert [(len(frame.symbols), frame.title) for frame in frames] == [(3, "1"), (1, "2"), (3, "=1+1 <b>")]


def test_bohr():
    text = "\n".join(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip("OHH", np.divide(COORDINATES, 0.52917721092)))
    np.testing.assert_allclose(parse_xyz(text, "Bohr")[0].coordinates, COORDINATES, atol=1e-8)
    assert geometry_doubts(parse_xyz(text, "bohr")[0]) == []
    assert "--unit bohr" in geometry_doubts(parse_xyz(text)[0])[0].sentence()
    assert "far closer" in geometry_doubts(parse_xyz(WATER, "bohr")[0])[0].fact
    with pytest.raises(InputError, match="Did you mean 'bohr'"):
        parse_xyz(text, "bhor")


def test_bonded_groups(geometry):
    assert bonded_groups(geometry("s22_formic_acid_dimer.xyz")) == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]
    assert bonded_groups(geometry("H 0 0 0; He 0 0 4; H 0 0 0.74")) == [[0, 2], [1]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: " " * (xyz.MAX_BYTES + 1),
        lambda: "\n" * (xyz.MAX_LINES + 1),
        lambda: "x" * (plaintext.MAX_LINE_LENGTH + 1),
        lambda: f"{xyz.MAX_ATOMS + 1}\n\n",
        lambda: "9" * 5000 + "\n\nHe 0 0 0",
        lambda: "He 0 0 0\n" * (xyz.MAX_ATOMS + 1),
        lambda: WATER * (xyz.MAX_FRAMES + 1),
        lambda: "He 0 0 1e7",
    ],
)
def test_limits(tmp_path, make):
    (tmp_path / "big.xyz").write_text(make())
    with pytest.raises(InputError, match="limit"):
        read_xyz(tmp_path / "big.xyz")


def test_unreadable_paths(tmp_path):
    for path in (tmp_path / "missing.xyz", tmp_path, "a\0b"):
        with pytest.raises(InputError, match="Cannot read"):
            read_xyz(path)


def assert_molecule_or_refusal(read):
    with contextlib.suppress(InputError):
        for frame in read():
            assert frame.coordinates.shape == (len(frame.symbols), 3)
            geometry_doubts(frame)
            assert np.isfinite(make_molecule(frame, "sto-3g").energy_nuc())


PIECES = st.sampled_from(
    [*"\n\r\t ,;|#\"'.-+e0139", "He", "Og", "118", "1e400", "*^", "charge=", "Properties=", "pos:R:3", "species:S:1:"]
)


@FUZZ
@given(
    st.sampled_from(list(SPELLINGS.values())),
    st.lists(st.tuples(st.integers(0, 90), st.integers(0, 3), PIECES | st.text(max_size=3)), max_size=4),
)
def test_edited_text_gives_a_molecule_or_a_refusal(text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    assert_molecule_or_refusal(lambda: parse_xyz(text))


@FUZZ
@given(start=st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"1\0\0\0", b"1\n\nHe 0 0 "]), rest=st.binary())
def test_any_bytes_give_a_molecule_or_a_refusal(tmp_path_factory, start, rest):
    path = tmp_path_factory.getbasetemp() / "fuzz.xyz"
    path.write_bytes(start + rest)
    assert_molecule_or_refusal(lambda: read_xyz(path))


@pytest.mark.parametrize(
    ("title", "charge", "unpaired", "state"),
    [
        ("", "-1\n", None, (-1, None)),
        ("", None, " 1\r\n", (0, 2)),
        ("", "+1", "2", (1, 3)),
        ("", "", "1.0", (0, 2)),
        ("singlet anion", "1", "2", (1, 3)),
        ("charge=-1", "1", "2", (-1, None)),  # the folder's spin is another ion's
        ("mult=1", "1", "2", (1, 1)),
    ],
)
def test_a_folder_may_state_the_charge_and_spin(tmp_path, title, charge, unpaired, state):
    (tmp_path / "struc.xyz").write_text(f"2\n{title}\nO 0 0 0\nH 0 0 1\n")
    for name, text in {".CHRG": charge, ".UHF": unpaired}.items():
        if text is not None:
            (tmp_path / name).write_text(text)
    (found,) = read_xyz(tmp_path / "struc.xyz")
    assert found.state() == state and "The folder's" in found.remarks[0].fact


@pytest.mark.parametrize(("name", "text"), [(".CHRG", "one"), (".CHRG", "0.5"), (".UHF", "-1")])
def test_a_folders_unclear_file_is_named(tmp_path, name, text):
    (tmp_path / "struc.xyz").write_text("He 0 0 0")
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name} starts with '{text}'"):
        read_xyz(tmp_path / "struc.xyz")
