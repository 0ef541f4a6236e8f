import pickle
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reading import read_array

from dynbep._files import array_files
from dynbep._files.delimited import parse_table

seeded = settings(derandomize=True, max_examples=300, deadline=None, database=None)
MATRIX = np.array([[1.5, -2, 0.001], [np.inf, 5, -6.25]])

SAME_MATRIX = [
    "a,name,b,c,remark\n１．５,one,-2,0.001,ok\ninf,two,5,-6.25,checked".encode(),
    b"\xef\xbb\xbf1.5,-2,0.001\r\nInf,5,-6.25\r\n",
    "1.5\t-2\t1D-3\n∞\t5\t−6.25".encode("utf-16"),
    "1.5 -2 1e-3\n+infinity 5 -6.25".encode("utf-16-le"),
    "Größe;März;€\n1,5;-2;0,001\n\n;;\nINF;5;-6,25\n".encode("cp1252"),
    b"sep=;\n1,5;-2;1,0E-03;\nInf;5;-6,25;\n",
    b"My matrix, 2024 edition\n\n,a,b,c\nfirst,1.5,-2,0.001\nsecond row,inf,5,-6.25\n",
    b",0,1,2\n0,1.5,-2,0.001\n1,inf,5,-6.25\n",
    b'"a" "b" "c"\n"1" 1.5 -2 0.001\n"2" Inf 5 -6.25\n',
    b'# comment\r"1,5","-2","0,001"\r"Inf","5","-6,25"\r',
    b"  1,5   -2  0,001\n  Inf    5  -6,25\n",
]


@pytest.mark.parametrize("content", SAME_MATRIX)
def test_files_as_people_save_them(content, tmp_path):
    (tmp_path / "M.csv").write_bytes(content)
    # No problem takes a matrix with an infinite entry.
    np.testing.assert_array_equal(array_files.read_array(tmp_path / "M.csv", vector=False), MATRIX)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1251"]
)
@pytest.mark.parametrize("above", [0, 60_000])
def test_a_rare_sign_is_never_taken_for_a_letter(encoding, above, tmp_path):
    (tmp_path / "b.csv").write_bytes(("2.25\n" * above + "–5.5\n3\n1’234.5\n").encode(encoding))
    assert read_array(tmp_path / "b.csv", vector=True).tolist() == [2.25] * above + [-5.5, 3, 1234.5]


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "koi8_r"])
def test_headings_in_another_code_page(encoding, tmp_path):
    (tmp_path / "M.csv").write_bytes("цена;вес\n1,5;2\n3;4\n".encode(encoding))
    assert read_array(tmp_path / "M.csv", vector=False).tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"PK\x03\x04\x14\0\0\0\x08\0", "not a text file"), ("1\n23".encode("utf-16")[:-1], "truncated")],
)
def test_bytes_that_are_no_text(content, cause, tmp_path):
    (tmp_path / "b.csv").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_array(tmp_path / "b.csv", vector=True)


@pytest.mark.parametrize(
    "text", ["0.5,-2,3.25", "0.5\n-2\n3.25", "b\n0,5\n-2\n3,25", "x,0.5\ny,-2\nz,3.25", "0,5;-2;3,25"]
)
def test_a_vector_is_a_row_or_a_column(text, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    np.testing.assert_array_equal(read_array(tmp_path / "b.csv", vector=True), [0.5, -2, 3.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3", "line 2 has 1 cells"),
        ("1,,3\n4,5,6", "line 1, column 2: the cell is empty"),
        (",2,0\n0,1,-0.5", "line 1, column 1: the cell is empty"),
        ("1,x,3\n4,5,6", "'x' is not a number"),
        ("x,2,3\n4,5,6", "'x' is not a number"),
        ("1.O\n2\n3", "'1.O'"),
        ("NA\n2\n3", "'NA'"),
        ("5%,1\n6%,2", "'5%'"),
        ("1,234\t2\n3\t4", "thousands"),
        ("1.234;2\n3;4", "thousands"),
        ("1,5;2.5", "one decimal mark"),
        ("a,1,2\nTotal,1,2", "Total"),
        ("name,2020,2021\na,1,2", "column numbers"),
        ("0,1\n0.5,1.5", "column numbers"),
        ("1,2\n#DIV/0!,4", "DIV"),
        ("1e999", "too large"),
        ('""\n1\n2', "empty"),
        ("about 1.5\n2\n3", "line 2 has 1 cells"),
        ("a,b", "no numbers"),
    ],
)
def test_doubt_is_an_error(text, message, tmp_path):
    (tmp_path / "M.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "M.csv", vector=False)


@seeded
@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(2, 4)), elements=st.floats(allow_nan=False)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_any_style_gives_the_same_numbers(matrix, style, title, header, labels):
    separator, mark = style
    rows = [
        [f"row{k}"] * labels + [f"{value:.17e}".replace(".", mark) for value in row]
        for k, row in enumerate(matrix)
    ]
    rows = (
        [["Results"], []] * title
        + [["name"] * labels + [f"c{k}" for k in range(matrix.shape[1])]] * header
        + rows
    )
    np.testing.assert_array_equal(parse_table("\n".join(map(separator.join, rows)), vector=False), matrix)


@seeded
@given(st.text('01.,;-e \t\n"x#', max_size=24), st.booleans())
@example("-10.1\n", True)
def test_any_text_is_a_table_or_a_clear_error(text, vector):
    try:
        table = parse_table(text, vector)
    except ValueError as error:
        assert "line" in str(error) or "no numbers" in str(error) or "column" in str(error)
        assert not re.fullmatch(r"-?[01]+(\.[01]+)?\n*", text), "a plain number must be read"
    else:
        assert table.ndim == 2 and table.size and not np.isnan(table).any()


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_matrix_market_storage(symmetry, form, tmp_path):
    square = np.random.default_rng(0).normal(size=(4, 4))
    matrix = square + {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * square.T
    scipy.io.mmwrite(tmp_path / "M.mtx", form(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(
        scipy.sparse.coo_array(read_array(tmp_path / "M.mtx", vector=False)).toarray(), matrix
    )


def test_matrix_market_numbers_and_limits(tmp_path):
    def read(body):
        (tmp_path / "M.mtx").write_text(
            "%%MatrixMarket matrix coordinate real general\n" + body, encoding="utf-8"
        )
        return read_array(tmp_path / "M.mtx", vector=True)

    np.testing.assert_array_equal(read("3 1 3\n1 1 1D-3\n2 1 −2\n3 1 1,5\n"), [1e-3, -2, 1.5])
    for body, message in (
        ("3 1 2\n1 1 1\n", "cut short"),
        ("3 1 1\n4 1 1\n", "outside"),
        ("999999999999 1 0\n", "limits"),
    ):
        with pytest.raises(ValueError, match=message):
            read(body)


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("coordinate integer general|1 2 2|1 1 1.5|% note||1.0 2 +2", [[1.5, 2]]),
        ("array real general|2 2|1 2|3 .5 ", [[1, 3], [2, 0.5]]),
        ("coordinate pattern symmetric|2 2 1|2 1", [[0, 1], [1, 0]]),
        ("coordinate real general|%|2 2 1|1 1.5 1", "line 4"),
        ("coordinate real general|2 2 1|1 1 1 7", "line 3"),
        ("coordinate real general|2 2 1|1 1 1.O", "line 3"),
        ("array real symmetric|2 2|1|2", "cut short"),
        ("coordinate real symmetric|3 2 1|2 1 1", "3 by 2"),
        ("coordinate real symmetric|2 2 2|2 1 1|1 2 1", "both triangles"),
        ("coordinate real skew-symmetric|2 2 1|1 1 1", "diagonal"),
    ],
)
def test_matrix_market_files_that_scipy_alone_misreads_or_refuses(text, outcome, tmp_path):
    (tmp_path / "M.mtx").write_text("%%MatrixMarket matrix " + text.replace("|", "\n"))
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=outcome):
            read_array(tmp_path / "M.mtx", vector=False)
    else:
        assert (
            scipy.sparse.coo_array(read_array(tmp_path / "M.mtx", vector=False)).toarray().tolist() == outcome
        )


def test_binary_files(tmp_path):
    finite = np.arange(6.0).reshape(2, 3)
    np.save(tmp_path / "M.npy", finite)
    np.savez(tmp_path / "data.npz", M=finite, b=[[1], [2]])
    scipy.io.savemat(
        tmp_path / "data.mat",
        {"M": finite, "b": [1, 2], "S": scipy.sparse.csc_array(finite), "words": "text"},
    )
    for name, variable in (("M.npy", None), ("data.npz", "M"), ("data.mat", "M")):
        np.testing.assert_array_equal(read_array(tmp_path / name, False, variable), finite)
    np.testing.assert_array_equal(array_files.read_array(tmp_path / "data.mat", False, "S").toarray(), finite)
    np.testing.assert_array_equal(read_array(tmp_path / "data.mat", True, "b"), [1, 2])
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(finite))
    (tmp_path / "cut.mat").write_bytes((tmp_path / "data.mat").read_bytes()[:150])
    with open(tmp_path / "huge.npy", "wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    refused = [
        ("objects.npy", None, "never loaded"),
        ("pickle.npy", None, "magic"),
        ("cut.mat", "M", "damaged"),
        ("huge.npy", None, "limit"),
        ("data.mat", "m", "Did you mean 'M'"),
        ("data.mat", "words", "char"),
        ("data.npz", None, "Name one"),
    ]
    for name, variable, message in refused:
        with pytest.raises(ValueError, match=message):
            read_array(tmp_path / name, False, variable)
