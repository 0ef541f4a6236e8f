"""MPS and LP files mean what they say, and a doubt about that is named."""

import gzip
import json

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from click.testing import CliRunner

import dynbep
from dynbep._cli.main import main

ROWS = "ROWS| N gain| L cap|COLUMNS| x gain 3 cap 1| y gain 2 cap 1|RHS| rhs cap 4|"
MAXIMUM = f"OBJSENSE| MAX|{ROWS}"
LP = "Maximize| 3 x + 2 y|Subject To| cap: x + y <= 4|"
SQUARES = "ROWS| N c|COLUMNS| x c -6| y c -6|{}| x x 4| y y 4| x y 1|"


@pytest.fixture
def write(tmp_path):
    def written(text):
        is_mps = "COLUMNS" in text.upper()
        path = tmp_path / ("m.mps" if is_mps else "m.lp")
        path.write_text((text + ("ENDATA|" if is_mps else "End|")).replace("|", "\n"), encoding="utf-8")
        return path

    return written


def answer(path, **options):
    return dynbep.solve(dynbep.read_problem(path, **options)).x.tolist()


def fixed(*fields):
    return " {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}|".format(*fields, *[""] * 6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"NAME t|OBJSENSE MAXIMIZE|{ROWS}", [4, 0]),
        (f"A title|objsense|maximise|{ROWS}", [4, 0]),
        (f"{ROWS}OBJSENSE MAX|", [4, 0]),
        (f"*SENSE:Minimize|{ROWS}", [0, 0]),
        (MAXIMUM.replace("ROWS|", "OBJNAME gain|ROWS| N other|").replace("RHS|", " y other 1|RHS|"), [4, 0]),
        *(
            (MAXIMUM.replace(" x gain", f" {name} gain"), [4, 0])
            for name in ("name", "RHS", "ranges", "OBJSENSE", "ENDATA", "*x", "$x", "1")
        ),
        (MAXIMUM.replace("| ", "|").replace("rhs ", "RHS "), [4, 0]),
        (MAXIMUM.replace("rhs cap 4", "cap 4D0 $ hours") + "BOUNDS| UP x 1| PL y| LO y 0|", [1, 3]),
        (MAXIMUM + "BOUNDS| LO b y -2| UP b y -1| UP b x 1e30| LO b x -1e20|RANGES| r cap 2|", [6, -2]),
        (ROWS.replace(" L ", " E ") + "RANGES| r cap -3|", [0, 1]),
        (ROWS.replace(" L ", " E ") + "RANGES| r cap 3|", [0, 4]),
        (MAXIMUM.replace("x gain 3 cap 1", "x gain 3 cap 1e-13").replace("cap 4", "cap 4e-13"), [4, 0]),
        (
            f"ROWS|{fixed('N', 'my cost')}{fixed('G', 'my row')}COLUMNS|{fixed('', 'x 1', 'my cost', 1, 'my row', 2)}"
            f"RHS|{fixed('', '', 'my row', 6)}BOUNDS|{fixed('UP', 'b', 'x 1', 5)}",
            [3],
        ),
        (MAXIMUM.replace("cap", "gr\u00f6", 1).replace("cap", "gro\u0308"), [4, 0]),
        (SQUARES.format("QUADOBJ"), [1.2, 1.2]),
        (SQUARES.format("QSECTION c"), [1.2, 1.2]),
        (SQUARES.format("QMATRIX") + " y x 1|", [1.2, 1.2]),
        (SQUARES.format("QMATRIX").replace("y 1|", "y 0.999999| y x 1.000001|"), [1.2, 1.2]),
        (SQUARES.format("QMATRIX").replace("y 1|", "y 1e-17| y x -2e-17|"), [1.5, 1.5]),
        ("min| -6x - 6y + [ 4 x^2 + 2 x * y + 4 y ^ 2 ]/2|", [1.2, 1.2]),
        ("max| 6 x + 6 y - [ 2 x * x + x * y + 2 y^2 ]|", [1.2, 1.2]),
        ("\\ a comment|MAXIMISE obj: 3x+2y+1 s.t. x+y<=4 x=<1|", [1, 3]),
        (LP.replace("x + y <= 4", "x + 1 + y + x <= 5"), [0, 4]),
        (
            LP.replace("x + y <= 4", "4 >= x + y| two: -1 <= x - y <= 2| -inf <= x + y <= 9| none: >= -1"),
            [3, 1],
        ),
        (LP + " y - inf >= 1| inf - y <= 9|Bounds -1 <= x|", [3, 1, 0]),
        (LP + "Bounds| x free| x <= 7| -inf <= y <= +infinity|General|Binary|", [7, -3]),
        *(
            (f"{LP} x - y <= 9|Bounds| x <= 1|".replace(" x", f" {name}"), [1, 3])
            for name in ("end", "bin", "bounds", "st", "max", "free", "inflow", "e1", "x[1,2]", "größe")
        ),
    ],
)
def test_what_a_file_plainly_says(text, expected, write):
    assert answer(write(text)) == pytest.approx(expected, abs=1e-9)


PULP_4 = "*SENSE:Maximize|" + ROWS.replace("gain 3", "gain -3.000000000000e0").replace("gain 2", "gain -2")


@pytest.mark.parametrize(
    ("text", "taken", "option", "others"),
    [
        (
            f"*SENSE:Maximize|{ROWS}".replace("3", "3.000000000000e+00"),
            [4, 0],
            "sense",
            {"max": [4, 0], "min": [0, 0]},
        ),
        (PULP_4, [4, 0], "sense", {"negated": [4, 0]}),
        (f"*SENSE:Minimize|{MAXIMUM}", [4, 0], "sense", {"min": [0, 0]}),
        (MAXIMUM + "BOUNDS| UP b y -3| UP b x 7|", [7, -3], "negative_upper", {"free": [7, -3]}),
        (SQUARES.format("QUADOBJ") + " y x 1|", [1.2, 1.2], "triangles", {"both": [1.2, 1.2], "one": [1, 1]}),
        (MAXIMUM + " later cap 9|", [4, 0], "vectors", {"first": [4, 0]}),
        (MAXIMUM + "BOUNDS| UP a x 1| UP b y 1|", [1, 1], "vectors", {"all": [1, 1], "first": [1, 3]}),
        (LP + "Bounds| 1 <= spare <= 2|", [4, 0, 1], "unlisted", {"keep": [4, 0, 1]}),
        (SQUARES.format("QUADOBJ") + " z z 1|", [1.2, 1.2, 0], "unlisted", {"keep": [1.2, 1.2, 0]}),
        (LP + " big: 1e20 x <= 2e20|", [2, 2], "infinity", {1e30: [2, 2], 1e20: [4, 0]}),
        (LP + " big: 1e20 x <= 1e20|", [4, 0], "infinity", {1e30: [1, 3]}),
    ],
)
def test_a_doubt_is_named_until_an_option_settles_it(text, taken, option, others, write):
    with pytest.warns(dynbep.DynbepWarning, match=f"--{option.replace('_', '-')}"):
        assert answer(write(text)) == pytest.approx(taken, abs=1e-9)
    for value, expected in others.items():
        assert answer(write(text), **{option: value}) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MAXIMUM + "BOUNDS| UP bnd X 1|", "line 12.*'X' is not in COLUMNS. Did you mean 'x'"),
        (MAXIMUM + "BOUNDS| UP bnd other 1|", "'other' is not in COLUMNS"),
        (SQUARES.format("QUADOBJ") + " x z 1|", "'z' is not in COLUMNS"),
        (LP.replace("x + y <= 4", "2 (x + y) <= 8"), r"'\(x' and 'y\)' would be read as two variables"),
        (LP + " stock: s(t) - s(t-1) = 0|", "two variables"),
        (LP + "Bounds| X <= 1|", "Did you mean 'x'"),
        (LP + "Bounds| y <= -3|", "negative upper bound.*--negative-upper"),
        (LP + "Bounds| 3 <= y <= 2|", "infeasible.*limits of y"),
        (SQUARES.format("QMATRIX"), "--triangles"),
        (SQUARES.format("QUADOBJ") + " y x 2|", "--triangles"),
        ("OBJSENSE MAX|" + SQUARES.format("QUADOBJ"), "not concave"),
        (f"OBJSENSE| -1|{ROWS}", "no single sense"),
        (f"OBJSENCE MAX|{ROWS}", "no single sense"),
        (f"OBJNAME gian|{ROWS}", "Did you mean 'gain'"),
        (ROWS + "BONUDS| UP b x 1|", "'BONUDS' is not a section"),
        (ROWS + "BOUNDS| UP b x 1| UP b x 2|", "second upper bound"),
        (ROWS + "BOUNDS| UP b x|", "'x' is not a number"),
        (ROWS + " rhs cap 5|", "second value"),
        (ROWS.replace("gain 2", "cap 2"), "second entry"),
        (ROWS.replace("gain 2", "gain 1e999"), "y in the row gain is infinite"),
        (ROWS.replace(" L cap", " L cap| G cap"), "two rows"),
        (ROWS.replace(" y gain", " m 'MARKER' 'INTORG'| y gain"), r"integer.*\(y\)"),
        (ROWS + "SOS| S1 SOS s 1| x 1|", "special ordered"),
        (ROWS + "QSECTION cap| x x 1|", "quadratic constraint"),
        (ROWS + "ENDATA|QUADOBJ| x x 1|", "after ENDATA"),
        (LP + "Generals| y|", r"integer.*\(y\)"),
        (LP.replace(" y", " bin") + "Binaries|bin|", r"integer.*\(bin\)"),
        (LP.replace(" y", " end") + "Generals|end|", r"integer.*\(end\)"),
        ("\\* plan *\\|Maximize|OBJ: 1_1 + 2_1|Subject To|c: 1_1 + 2_1 <= 1|", "'1_1'"),
        (LP + " inf >= 3|", "number or a variable"),
        (LP + "Lazy Constraints| x <= 1|", "Lazy Constraints"),
        (LP + " q: [ x^2 ] <= 1|", "quadratic constraint"),
        (LP + "Bounds:| x >= -1|", "section or a row's name"),
        (LP + "End| x <= 1|", "after End"),
        (LP + "Minimize| x|", "several objectives"),
        (LP.replace("<= 4", "<= 4 + y| - x <= 2"), "right side"),
        (LP.replace("<= 4", "<= 4,5"), "line 4"),
        (LP.replace("3 x", "3 000 x"), "line 2"),
        (LP.replace("Maximize", "Maximze"), "Maximze"),
    ],
)
def test_refusals_name_their_cause(text, message, write):
    with pytest.raises(ValueError, match=message):
        dynbep.read_problem(write(text))


def solved(path, *flags, code=0):
    result = CliRunner().invoke(main, ["solve", str(path), *flags], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout) if "--json" in flags else result.output


def test_a_second_free_row_is_the_upper_level(write):
    text = MAXIMUM.replace("gain 3", "gain 2").replace(" L cap", " N smoke| L cap")
    path = write(text.replace("RHS|", " x smoke 1| y smoke 5|RHS| rhs gain -1 smoke -2|"))
    assert "objective (maximum): 9" in solved(path) and "not used (smoke)" in solved(path)
    assert "objective (maximum): 7" in solved(path, "--constant", "plain")
    assert "then smoke (minimum): 6" in solved(path, "--then", "smoke")
    result = solved(path, "--then", "smoke", "--then-sense", "max", "--json")
    assert result["sense"] == "maximum" and result["then"]["value"] == pytest.approx(22)
    assert answer(path, objective="smoke") == pytest.approx([0, 4])
    assert "Did you mean 'smoke'" in solved(path, "--then", "smok", code=2)
    assert answer(
        write(LP.replace("3 x", "2 x") + " smoke: x + 5 y >= -inf|"), then="smoke"
    ) == pytest.approx([4, 0])


def test_the_command_reports_a_negated_maximum_and_its_doubt(write):
    result = solved(write(PULP_4), "--json")
    assert (result["sense"], result["objective"]) == ("maximum", pytest.approx(12))
    assert "PuLP 4" in result["readings"][0] and "warning:" in solved(write(PULP_4))
    assert "warning:" not in solved(write(PULP_4), "--sense", "negated")


def test_options_that_do_not_apply(write):
    assert "only for MPS and LP" in solved("line", "--sense", "max", code=2)
    for options, message in (({"sense": "up"}, "min, max, negated"), ({"then_sense": "max"}, "needs `then`")):
        with pytest.raises(ValueError, match=message):
            dynbep.read_problem(write(LP), **options)


@pytest.mark.parametrize("ending", ["mps", "lp"])
@pytest.mark.parametrize("seed", range(8))
def test_seeded_models_that_highs_writes(seed, ending, tmp_path):
    random, solver = np.random.default_rng(seed), highspy.Highs()
    solver.silent()
    point, rows = (
        random.integers(-4, 5, 5),
        random.integers(1, 9, (4, 5)) * random.choice([-0.25, 10], (4, 5)),
    )
    solver.addVars(5, point - random.integers(0, 3, 5), point + random.integers(0, 3, 5))
    solver.changeColsCost(5, np.arange(5), random.integers(-3, 4, 5))
    solver.changeObjectiveOffset(seed - 3)
    solver.changeObjectiveSense(highspy.ObjSense.kMaximize if seed % 2 else highspy.ObjSense.kMinimize)
    for row in rows:
        below, above = random.choice([0, 2, np.inf], 2)
        solver.addRow(row @ point - below, row @ point + above, 5, np.arange(5), row)
    solver.writeModel(str(tmp_path / f"m.{ending}"))
    solver.run()
    assert solved(tmp_path / f"m.{ending}", "--json")["objective"] == pytest.approx(
        solver.getObjectiveValue()
    )


@pytest.mark.parametrize("name", ["afiro", "blend", "gfrd-pnc", "recipe", "seba"])
def test_netlib_is_read_as_highs_reads_it(name, cases, tmp_path):
    packed, solver = cases / "netlib-mps" / f"{name}.mps.gz", highspy.Highs()
    (tmp_path / "m.mps").write_bytes(gzip.decompress(packed.read_bytes()))
    solver.silent()
    solver.readModel(str(tmp_path / "m.mps"))
    theirs, ours = solver.getLp(), dynbep.read_problem(packed)
    stored, x = theirs.a_matrix_, np.random.default_rng(0).normal(size=theirs.num_col_)
    values = sp.csc_array((stored.value_, stored.index_, stored.start_), (theirs.num_row_, len(x))) @ x
    low, high = np.array(theirs.row_lower_), np.array(theirs.row_upper_)
    excess = np.r_[(values - high)[low < high], (low - values)[low < high], (values - high)[low == high]]
    found = [matrix @ x - limits for matrix, limits in (each.host(len(x)) for each in ours.domain.rows)]
    np.testing.assert_allclose(np.concatenate(found), excess[np.isfinite(excess)], atol=1e-9)
    np.testing.assert_array_equal(
        [ours.lower.function.c, ours.domain.box.lower, ours.domain.box.upper],
        [theirs.col_cost_, theirs.col_lower_, theirs.col_upper_],
    )
