"""Tables as pandas, R and spreadsheets write them."""

import itertools
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from reading import read_array

import dynbep
from dynbep._files import array_files  # a problem does not show whether a matrix was read as sparse

VALUES = {
    "whole": np.array([[6, 3, 7], [8, 5, 2], [4, 9, 1], [5, 2, 8]]),
    "real": np.random.default_rng(0).normal(size=(4, 3)),
}
INDICES = [
    None,
    [3, 5, 8, 9],
    ["steel", "% protein", "x1", "slag"],
    pd.Index([2020, 2021, 2022, 2023], name="year"),
    pd.date_range("2024-01-01", periods=4),
    pd.Index(list("abcd"), name="product"),
]
COLUMNS = [None, list("uvw"), [2020, 2025, 2030]]
STYLES = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 1}, {"quoting": 2}]


def problem_with(tmp_path, A, b="[1, 2, 3, 4]", start="[0, 0, 0]"):
    function = f'{{ kind = "least_squares", A = {A}, b = {b} }}'
    text = f'start = {start}\n[bifunction]\nkind = "potential"\nfunction = {function}'
    (tmp_path / "p.toml").write_text(text, encoding="utf-8")
    return dynbep.read_problem(tmp_path / "p.toml").bifunction.function


@pytest.mark.parametrize("kind", VALUES)
def test_pandas_frames(kind, tmp_path):
    for index, columns, style, labels, header in itertools.product(
        INDICES, COLUMNS, STYLES, *[(True, False)] * 2
    ):
        if labels and not header and index is INDICES[1]:
            continue  # nothing marks such an index, and the sizes then refuse it
        pd.DataFrame(VALUES[kind], index, columns).to_csv(
            tmp_path / "A.csv", index=labels, header=header, **style
        )
        found = problem_with(tmp_path, '"A.csv"').A.entries
        np.testing.assert_array_equal(found, VALUES[kind], (tmp_path / "A.csv").read_text())


@pytest.mark.parametrize("kind", VALUES)
def test_pandas_series(kind, tmp_path):
    for index, name, style, labels in itertools.product(INDICES, (None, "cost"), STYLES, (True, False)):
        pd.Series(VALUES[kind][:, 0], index, name=name).to_csv(tmp_path / "b.csv", index=labels, **style)
        found = problem_with(tmp_path, VALUES["whole"].tolist(), '"b.csv"').b
        np.testing.assert_array_equal(found, VALUES[kind][:, 0], (tmp_path / "b.csv").read_text())


@pytest.mark.parametrize(
    "text",
    [
        '"x"\n"1" 6.5\n"2" 3',
        '"","x"\n"4",6.5\n"9",3',
        '"";"x"\n"1";6,5\n"2";3',
        "x\n1 6.5\n2 3",
        "#,cost\n1,6.5\n2,3",
        "#1,6.5\n#2,3",
    ],
)
def test_layouts_of_r_and_of_lists(text, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    assert read_array(tmp_path / "b.csv", vector=True).tolist() == [6.5, 3]


@pytest.mark.parametrize(
    ("text", "option", "shapes"),
    [
        ("product,2020,2025\nsteel,1,0\nslag,0,2", "header", [(3, 2), (2, 2)]),
        ("item,u,v\na,1,0\n# of units,0,2", "comments", [(2, 2), (1, 2)]),
        ("t,u\n1,0.5\n2,0.7\n3,0.1", "labels", [(3, 2), (3, 1)]),
    ],
)
def test_two_readings_are_refused_until_one_is_chosen(text, option, shapes, tmp_path):
    (tmp_path / "A.csv").write_text(text)
    with pytest.raises(ValueError, match=f"{option} = false.*{option} = true"):
        problem_with(tmp_path, '"A.csv"', 1, 0)
    chosen = (
        problem_with(tmp_path, f'{{ file = "A.csv", {option} = {value} }}', 1, 0)
        for value in ("false", "true")
    )
    assert [each.A.shape for each in chosen] == shapes


@pytest.mark.parametrize("ending", ["xlsx", "ods"])
def test_workbooks(ending, tmp_path):
    path = tmp_path / f"data.{ending}"
    with pd.ExcelWriter(str(path)) as book:
        pd.DataFrame(VALUES["real"], columns=list("uvw")).to_excel(
            book, sheet_name="My rows", startrow=2, startcol=1
        )
        pd.Series([1, 2.5, 3, 4]).to_excel(book, sheet_name="b")
    for place in ("My rows", "'My rows'!C4:E7", "My rows!$B$3:$E$7"):
        function = problem_with(tmp_path, f'"{path.name}:{place}"', f'"{path.name}"')
        np.testing.assert_allclose(function.A.entries, VALUES["real"], rtol=1e-15)
        assert function.b.tolist() == [1, 2.5, 3, 4]
    for place, message in ((None, "Name one"), ("my rows", "Did you mean"), ("b!B2:B9", "empty")):
        with pytest.raises(ValueError, match=message):
            read_array(path, False, place)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        read_array(path, False, "b")


@pytest.mark.parametrize(
    ("cell", "value", "message"), [("A3", "=A1+A2", "formulas"), ("XFD1048576", 1, "limit")]
)
def test_a_sheet_with_a_formula_never_calculated_or_a_far_corner(cell, value, message, tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"], book.active[cell] = 5, 7, value
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "b.xlsx", True)


def test_a_workbook_that_is_small_only_when_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr("dynbep._files.workbooks.MAX_TEXT_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**21))
    with pytest.raises(ValueError, match="unpacks to 2 MB"):
        read_array(tmp_path / "b.xlsx", True)


def test_matlab_7_3(tmp_path, monkeypatch):
    matrix, path = sp.csc_array(VALUES["real"]), tmp_path / "data.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"], file["S/data"], file["S/ir"], file["S/jc"] = (
            VALUES["real"].T,
            matrix.data,
            matrix.indices,
            matrix.indptr,
        )
        file["S"].attrs["MATLAB_sparse"] = 4
        file.create_dataset("huge", (10**6, 10**6), float, compression="gzip")
        file["words"], file["elsewhere"] = (
            np.array([104, 105], np.uint16),
            h5py.ExternalLink("other.mat", "A"),
        )
        file["words"].attrs["MATLAB_class"] = b"char"
    np.testing.assert_array_equal(
        [read_array(path, False, "A"), array_files.read_array(path, False, "S").toarray()],
        [VALUES["real"]] * 2,
    )
    for name, message in (("huge", "limit"), ("words", "char"), ("elsewhere", "link")):
        with pytest.raises(ValueError, match=message):
            read_array(path, False, name)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"dynbep\[matlab\]"):
        read_array(path, False, "A")


@pytest.mark.parametrize("compressed", [False, True])
def test_large_sparse_logical_and_unsigned_matrices(compressed, tmp_path):
    matrix = sp.eye_array(100_000, format="csc")
    scipy.io.savemat(tmp_path / "A.mat", {"first": 1.0, "A": matrix.astype(bool)}, do_compression=compressed)
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.csc_array(VALUES["whole"].astype(np.uint64)))
    assert (array_files.read_array(tmp_path / "A.mat", False, "A") != matrix).nnz == 0
    np.testing.assert_array_equal(
        -array_files.read_array(tmp_path / "A.mtx", False).toarray(), -VALUES["whole"]
    )


@pytest.mark.parametrize(
    "domain",
    [
        'kind = "product"\nsets = [{ kind = "reals", dim = 15000000 }, { kind = "reals", dim = 15000000 }]',
        'kind = "simplex"\ndim = "n.csv"',
        'kind = "semidefinite_cone"\norder = 100000',
    ],
)
def test_the_limit_on_unknowns(domain, tmp_path):
    (tmp_path / "n.csv").write_text("1e12")
    (tmp_path / "p.toml").write_text(f'[bifunction]\nkind = "affine"\nM = 1\n[domain]\n{domain}')
    with pytest.raises(ValueError, match="limit is 20,000,000"):
        dynbep.read_problem(tmp_path / "p.toml")


def test_new_functions_in_a_problem_file(tmp_path):
    terms = """
        { kind = "total_variation", shape = [2, 2], isotropic = false },
        { kind = "group_norm", groups = [[0, 1, 2]] },
        { kind = "nuclear_norm", shape = [2, 2] },
        { kind = "hinge", A = [[1, 0, 0, 0]], labels = [0] }
    """
    (tmp_path / "p.toml").write_text(f'[bifunction]\nkind = "potential"\nfunction = [{terms}]')
    assert dynbep.read_problem(tmp_path / "p.toml").bifunction.function([3, 4, 0, 0]) == pytest.approx(
        8 + 5 + 5 + 4
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('kind = "logistic", A = [[1], [1], [1]], labels = "v.csv"', "labels"),
        ('kind = "least_squares", A = [[1], [1], [1], [1]], b = "v.csv"', "3 entries"),
    ],
)
def test_only_a_wrong_size_rules_out_a_reading(table, message, tmp_path):
    (tmp_path / "v.csv").write_text("0\n1\n-1")  # its first line could be a header
    (tmp_path / "p.toml").write_text(f'[bifunction]\nkind = "potential"\nfunction = {{ {table} }}')
    with pytest.raises(ValueError, match=message):
        dynbep.read_problem(tmp_path / "p.toml")
    (tmp_path / "p.toml").write_text(
        '[bifunction]\nkind = "potential"\nfunction = { kind = "logistic", A = [[1], [1]], labels = "v.csv" }'
    )
    assert dynbep.read_problem(tmp_path / "p.toml").bifunction.function.A.shape == (2, 1)


def test_another_reading_never_hides_a_mistake(tmp_path):
    (tmp_path / "upper.csv").write_text("0\n5\n7")
    (tmp_path / "p.toml").write_text(
        '[bifunction]\nkind = "affine"\nM = 1\n[domain]\nkind = "box"\nlower = 1\nupper = "upper.csv"'
    )
    with pytest.raises(ValueError, match="domain is empty"):
        dynbep.read_problem(tmp_path / "p.toml")
