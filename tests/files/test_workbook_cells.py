"""Only the cells that are read can refuse a workbook, and none of them is lost."""

import itertools
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from reading import read_array

import dynbep
from dynbep._files import array_files

TABLE = [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]
WHOLE = [[1, 2], [3, 5], [4, 1]]
NUMBER = '<table:table-cell office:value-type="float" office:value="{}"/>'
ODS_FLAWS = [
    'table:formula="of:=1/0" office:value-type="string" office:string-value="" calcext:value-type="error">',
    'table:formula="of:=1/0" office:value-type="float" office:value="0"><text:p>#DIV/0!</text:p>',
    'table:formula="of:=1/0" office:value-type="float" office:value="0"><text:p>Err:502</text:p>',
    'table:formula="of:=1+1">',
]


def xlsx(folder, merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def ods(folder, **sheets):
    """A cell is a number, or its XML."""
    tables = ""
    for name, rows in sheets.items():
        lines = (
            "".join(cell if isinstance(cell, str) else NUMBER.format(cell) for cell in row) for row in rows
        )
        body = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
        tables += f'<table:table table:name="{name}">{body}</table:table>'
    spaces = " ".join(f'xmlns:{each}="urn:{each}"' for each in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile(folder / "data.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        content = f"<office:spreadsheet>{tables}</office:spreadsheet>"
        book.writestr("content.xml", f"<office:document-content {spaces}>{content}</office:document-content>")
    return folder / "data.ods"


def edit(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(old in text for text in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text.replace(old, new))


@pytest.mark.parametrize(
    ("write", "flaw"),
    [
        (xlsx, "#DIV/0!"),
        (xlsx, "=1+1"),
        *((ods, f"<table:table-cell {flaw}</table:table-cell>") for flaw in ODS_FLAWS),
    ],
    ids=range(6),
)
def test_a_failed_cell_in_each_position(write, flaw, tmp_path):
    for i, j in itertools.product(range(2), range(3)):
        rows = [list(row) for row in TABLE]
        rows[i][j] = flaw
        path, column = write(tmp_path, Flawed=rows, Clean=TABLE), "ABC"[j]
        for place in ("Flawed", "Flawed!A1:C2", f"Flawed!{column}1:{column}2", f"Flawed!A{i + 1}:C{i + 1}"):
            with pytest.raises(ValueError, match=f"the cell {column}{i + 1} "):
                read_array(path, False, place)
        assert read_array(path, False, "Clean").tolist() == TABLE
        assert read_array(path, True, f"Flawed!A{2 - i}:C{2 - i}").tolist() == TABLE[1 - i]


def test_other_sheets_and_cells_refuse_nothing(tmp_path):
    assert read_array(xlsx(tmp_path, Data=TABLE, Notes=[["#N/A"]]), False).tolist() == TABLE
    path = xlsx(tmp_path, Data=[*TABLE, ["#REF!"]], Far=[[7.25]])
    assert read_array(path, False, "Data!A1:C2").tolist() == TABLE
    path = xlsx(tmp_path, Data=TABLE, Far=[[7.25, 0, 0, 8]])
    edit(path, 'r="D1"', 'r="XFD1048576"')
    assert read_array(path, False, "Data").tolist() == TABLE


def test_a_sheet_of_formulas_is_not_passed_over(tmp_path):
    with pytest.raises(ValueError, match="Name one"):
        read_array(xlsx(tmp_path, Inputs=TABLE, Results=[["=Inputs!A1"]]), False)


def test_a_placeholder_is_not_a_value(tmp_path):
    path = xlsx(tmp_path, Data=[[1.5, 0]])
    edit(path, "<v>0</v>", "<f>A1*2</f><v>0</v>")
    with pytest.raises(ValueError, match="B1 is a formula"):
        read_array(path, True)
    edit(path, 'fullCalcOnLoad="1"', "")
    assert read_array(path, True).tolist() == [1.5, 0]


@pytest.mark.parametrize(
    ("rows", "place", "cell"),
    [
        ([["a", "b", "c"], [1.5, 2.5], [3.5, 4.5]], "A1:C3", "C2"),
        ([["a", "b", "c"], [None, 1.5, 2.5], [None, 3.5, 4.5]], "A2:C3", "A2"),
        ([[None, 2], [3, 4]], "A1:B2", "A1"),
        ([[1.5, 2.5, None, "note"]], "A1:C1", "C1"),
        ([[1.5], [None], [2.5]], "A1:A3", "A2"),
    ],
)
def test_a_range_loses_no_empty_cell(rows, place, cell, tmp_path):
    with pytest.raises(ValueError, match=f"{cell} of the range is empty"):
        read_array(xlsx(tmp_path, Data=rows), False, place)


def test_a_range_of_numbers_has_no_header(tmp_path):
    rows = [[0, 1, 2], [1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]
    path = xlsx(tmp_path, Data=rows)
    (tmp_path / "p.toml").write_text(
        '[bifunction]\nkind = "potential"\nfunction = { kind = "least_squares", A = "data.xlsx:A1:C3" }'
    )
    np.testing.assert_array_equal(
        dynbep.read_problem(tmp_path / "p.toml").bifunction.function.A.entries, rows
    )
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        array_files.read_array(path, True, "A1:C2")  # a problem would take the reading that fits
    assert read_array(path, True, "A1:C2", layout={"header": True}).tolist() == rows[1]


def fitted(folder, rows, key, place):
    """The array that the range gives, where the problem needs a 3 × 2 `A` or three entries of `b`."""
    xlsx(folder, Data=rows)
    arrays = {"A": "[[1, 0], [0, 1], [1, 1]]", "b": "[1, 2, 3]", key: f'"data.xlsx:{place}"'}
    (folder / "p.toml").write_text(
        'start = [0, 0]\n[bifunction]\nkind = "potential"\n'
        f'function = {{ kind = "least_squares", A = {arrays["A"]}, b = {arrays["b"]} }}'
    )
    function = dynbep.read_problem(folder / "p.toml").bifunction.function
    return (function.A.entries if key == "A" else function.b).tolist()


@pytest.mark.parametrize(
    ("rows", "key", "place", "expected"),
    [
        ([[0, 1], *WHOLE], "A", "A1:B4", WHOLE),
        ([[2020, 2025], *WHOLE], "A", "A1:B4", WHOLE),
        ([[k, *row] for k, row in enumerate(WHOLE)], "A", "A1:C3", WHOLE),
        ([[k, *row] for k, row in enumerate(WHOLE, 2020)], "A", "A1:C3", WHOLE),
        ([[2020, 2021, 2022], [7, 8, 9]], "b", "A1:C2", [7, 8, 9]),
        ([[2020, 7], [2021, 8], [2022, 9]], "b", "A1:B3", [7, 8, 9]),
        ([[0], [1.5], [2.5]], "b", "A1:A3", [0, 1.5, 2.5]),
        ([[0, 1], [1, 2.5], [2, 3.5]], "A", "A1:B3", [[0, 1], [1, 2.5], [2, 3.5]]),
    ],
)
def test_a_range_loses_its_numbering_only_to_fit(rows, key, place, expected, tmp_path):
    assert fitted(tmp_path, rows, key, place) == expected


@pytest.mark.parametrize(
    ("rows", "place"), [([[0], [7], [8], [9]], "A1:A4"), ([[10, 20, 40], [7, 8, 9]], "A1:C2")]
)
def test_a_range_that_loses_other_numbers_is_warned_of(rows, place, tmp_path):
    with pytest.warns(dynbep.DynbepWarning, match="without its first row.*header = true"):
        assert fitted(tmp_path, rows, "b", place) == [7, 8, 9]


def test_headings_and_labels_may_have_gaps(tmp_path):
    rates = [[None, 0.5, 1.5], *([label, *row] for label, row in zip("abc", WHOLE, strict=True))]
    assert read_array(xlsx(tmp_path, Data=rates), False, "A1:C4").tolist() == WHOLE
    sizes = xlsx(tmp_path, Data=[[None, 10, 20], *([10 * k, *row] for k, row in enumerate(WHOLE))])
    assert read_array(sizes, False, "A1:C4", layout={"header": True, "labels": True}).tolist() == WHOLE
    groups = [["region", "plant", "u", "v"], ["north", "a", 1, 2], [None, "b", 3, 5], ["south", "c", 4, 1]]
    assert read_array(xlsx(tmp_path, ["A2:A3"], Data=groups), False, "A1:D4").tolist() == WHOLE


def test_a_formula_may_give_empty_text(tmp_path):
    blank = '<table:table-cell table:formula="of:=T(0)"><text:p/></table:table-cell>'
    assert read_array(ods(tmp_path, Data=[*TABLE, [blank] * 3]), False).tolist() == TABLE


def test_whole_columns_are_not_taken_for_a_sheet(tmp_path):
    with pytest.raises(ValueError, match="'A:B' is not a range such as"):
        read_array(xlsx(tmp_path, Data=TABLE), False, "A:B")


def test_merged_cells(tmp_path):
    spanning = NUMBER.format(2.5).replace("/>", ' table:number-columns-spanned="2"/>')
    hidden = NUMBER.format(9).replace("table-cell", "covered-table-cell")
    for path in (xlsx(tmp_path, ["B1:C1"], Data=[[1.5, 2.5]]), ods(tmp_path, Data=[[1.5, spanning, hidden]])):
        for place in (None, "A1:C1"):
            with pytest.raises(ValueError, match=r"merged B1:C1|B1:C1 is merged"):
                read_array(path, True, place)
        assert read_array(path, True, "A1:B1").tolist() == [1.5, 2.5]
    assert read_array(xlsx(tmp_path, ["A1:C1"], Data=[["Costs"], *TABLE]), False, "A1:C3").tolist() == TABLE
    assert read_array(xlsx(tmp_path, ["A1:B1", "A2:B2"], Data=[[1.5], [2.5]]), True).tolist() == [1.5, 2.5]


def test_a_missing_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ValueError, match=r"dynbep\[workbooks\]"):
        read_array(xlsx(tmp_path, Data=TABLE), False)
