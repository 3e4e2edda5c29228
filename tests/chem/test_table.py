"""Tables of reactions, as spreadsheets save them."""

import zipfile

import pytest

from mpccgen import InputError
from mpccgen.chem.input.table import Row, read_reactions

EXPECTED = [Row("#1, é", "a -> 2 b", -38.5), Row("c+ -> d + h+", "c+ -> d + h+", None)]


def read(folder, text, encoding="utf-8"):
    (folder / "table.csv").write_bytes(text.encode(encoding))
    return read_reactions(str(folder / "table.csv"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,equation,reference\n"#1, é",a -> 2 b,-38.5\n,c+ -> d + h+\n', "utf-8-sig"),
        (
            "sep=;\r\nMy equations\r\nRef.; Equation ;NAME\r\n-38,5;a -> 2 b;#1, é\r\n;;\r\nn/a;c+ -> d + h+;\r\n",
            "cp1252",
        ),
        (
            "equation\tnote\tname\tW2 (ref)\tref W1 (kcal/mol)\na -> 2 b\tx\t#1, é\t1\t\u221238.5\nc+ -> d + h+",
            "utf-16",
        ),
    ],
)
def test_text_as_it_is_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == EXPECTED


@pytest.mark.parametrize(
    ("heading", "cell", "kcal"),
    [
        ("Reference / kJ/mol", "4.184", 1),
        ("ref_eV", "1", 23.0605),
        ("reference", "1.204,5", 1204.5),
        ("ref", "1,204.5", 1204.5),
    ],
)
def test_units_and_thousands(tmp_path, heading, cell, kcal):
    assert read(tmp_path, f"equation;{heading}\na -> b;{cell}")[0].reference == pytest.approx(kcal, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,reaction\nx,a -> b", "no column 'equation'"),
        ("equation\n", "no reaction"),
        ("equation,reference\na -> b,38,5", "row 2.*more cells"),
        ("equation;reference\na -> b;1,204", "decimals or thousands"),
        ("equation,reference\na -> b,#DIV/0!", "row 2.*not a number"),
        ("equation,reference (cm-1)\na -> b,1", "unit"),
        ("equation,ref 1,ref 2\na -> b,1,2", "more than one"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_workbook(tmp_path):
    def cell(value):
        kind = "string" if isinstance(value, str) else "float"
        number = f' office:value="{value}"' * (kind == "float")
        return f'<table:table-cell office:value-type="{kind}"{number}><text:p>{value}</text:p></table:table-cell>'

    rows = [("name", "equation", "reference"), (1, "a → 2 b", -38.5)]
    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path := str(tmp_path / "table.ods"), "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="one">{table}</table:table>')
    assert read_reactions(path) == [Row("1", "a → 2 b", -38.5)]
    (tmp_path / "table.ods").write_text("equation")
    with pytest.raises(InputError, match="Cannot read"):
        read_reactions(path)
