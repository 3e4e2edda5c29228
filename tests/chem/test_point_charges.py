import numpy as np
import pytest
from pyscf.data import nist

from mpccgen.chem.input import point_charges
from mpccgen.chem.input.point_charges import read_point_charges
from mpccgen.errors import InputError

ROWS = [(0.0, 1.5, 3.25, -0.8), (-1.0, 0.0, 4.5, 0.8)]
PLAIN = "0 1.5 3.25 -0.8\n-1 0 4.5 0.8\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", unit="angstrom"):
        (path := tmp_path / "charges.txt").write_bytes(text.encode(encoding))
        return list(read_point_charges(path, unit))

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "2\n" + PLAIN,
        "2\nTIP3P charges, frame 12 of 40\n" + PLAIN,
        "# x y z charge\r\n\r\n0\t1.5\t3.25\t-0.8  # O\r\n-1 0 4.5D0 +8e-1\r\n\r\n",
        "x (\u00c5),y (\u00c5),z (\u00c5),Charge (e)\n0,1.5,3.25,\u22120.8\n-1,0,4.5,0.8\n,,,\n",
        "x;y;z;q\n0;1,5;3,25;-0,8\n-1;0;4,5;0,8",
        "0,0;1,5;3,25;-0,8\n-1,0 0 4,5 0,8",
        "O 0 1.5 3.25 -0.8\nH1 -1 0 4.5 0.8\n",
        "2\n# columns: q x y z\n-0.8 0 1.5 3.25\n0.8 -1 0 4.5\n",
        ",x,y,z,q\n0,0,1.5,3.25,-0.8\n1,-1,0,4.5,0.8\n",
        f"$external_charges\n{PLAIN}$end\n",
    ],
)
def test_files_as_people_save_them(read, text):
    assert read(text) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read("# \u00c5ngstr\u00f6m\n" + PLAIN, encoding) == ROWS


def test_the_unit_scales_only_the_coordinates(read):
    expected = np.array(ROWS) * [nist.BOHR, nist.BOHR, nist.BOHR, 1]
    np.testing.assert_allclose(read(PLAIN, unit="bohr"), expected)
    np.testing.assert_allclose(read_point_charges(np.array(ROWS), "bohr"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no point charges"),
        ("3\n" + PLAIN, "line 1: the count is 3, but 2 rows"),
        ("0 1.5 3.25\n" + PLAIN, "line 1, .*: this is not one"),
        ("0 1.5 3+1 1\n" + PLAIN, "line 1, .*: '3\\+1' is not a number"),
        ("nan nan nan 1\n" + PLAIN, "line 1"),
        (PLAIN + "0 0 nan 1\n", "line 3, .*: 'nan' is not a number"),
        (PLAIN + "0 0 1e999 1\n", "line 3: a coordinate"),
        (PLAIN + "1 0 0 3 1\n", "line 3, .* Name the columns"),
        ("2\n-0.8 0 1.5 3.25\n0.8 -1 0 4.5\n", "seems to be the first column"),
        ("1\n0.4 0 1.5 5.0\n", "seems to be the first column"),
        ("#DIV/0!,0,0,1\n0,0,3,1\n", "line 1"),
        ("about 0.5,0,0,1\n0,0,3,1\n", "line 1"),
        ("id x y z q\n1 0 0 3 1\n2 0 0 4\n", "line 3"),
        ("# in Bohr\n" + PLAIN, "the job's unit is angstrom"),
        ("PK\0\0\1", "not a text file"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(point_charges, "MAX_CHARGES", 3)
    with pytest.raises(InputError, match="limit of 3 point charges"):
        read(2 * PLAIN)
    with pytest.raises(InputError, match="limit of 3 point charges"):
        read_point_charges(2 * ROWS)


@pytest.mark.parametrize("array", [[[0, 0, 1]], [[0, 0, 1, 1], [0]], [["0", "0", "1", "1"]], [[0, 0, np.nan, 1]], 5])
def test_bad_arrays(array):
    with pytest.raises(InputError, match="x, y, z and the charge"):
        read_point_charges(array)


@pytest.mark.parametrize("text", ["-0.8 2.0 0 0\n", "3\n-0.834 4 0 0.1\n0.417 4 0.76 0.7\n0.417 4 -0.76 0.7\n"])
def test_charges_that_come_first_and_near_the_origin_are_not_misread(tmp_path, text):
    (tmp_path / "orca.pc").write_text(text)
    with pytest.raises(InputError, match="first column"):
        read_point_charges(tmp_path / "orca.pc")
