import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dynbep import Schedule, flows
from dynbep._schedules.schedule import exact_text
from dynbep._schedules.tail import tail_of

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}

# Pairs of a formula and its value at n = 3, built side by side.
formulas = st.recursive(
    st.one_of(
        st.just(("n", 3.0)), st.just(("t", 2.0)), st.floats(0.01, 9).map(lambda value: (repr(value), value))
    ),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(list(OPERATIONS)), inner).map(
            lambda each: (
                f"({each[0][0]}) {each[1]} ({each[2][0]})",
                OPERATIONS[each[1]](each[0][1], each[2][1]),
            )
        ),
        inner.map(lambda each: (f"-({each[0]})", -each[1])),
        inner.map(lambda each: (f"log({each[0]})", np.log(each[1]))),
    ),
    max_leaves=8,
)


@seeded
@given(formulas)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_formula_has_its_value_and_survives_printing(pair):
    text, value = pair
    schedule = Schedule(text)
    np.testing.assert_allclose(schedule.values(2.0), value, rtol=1e-12)
    np.testing.assert_array_equal(Schedule(exact_text(schedule)).values(2.0), schedule.values(2.0))


@seeded
@given(st.text("nt019.e+-*/^(), logexpmin_'\"[]−²", max_size=20) | st.text(max_size=10))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        schedule = Schedule(text)
    except ValueError as error:
        assert "is not a formula" in str(error)
    else:
        assert schedule.values([0.0, 1.0]).shape == (2,) and tail_of(schedule).description


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-n^2", -9),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("8/2/2", 2),
        ("1-2-3", -4),
        ("n**2", 9),
        ("2·n−t", 4),
        ("log10(100)", 2),
    ],
)
def test_precedence(text, value):
    assert Schedule(text)(3) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["__import__('os')", "n.real", "(" * 100 + "1" + ")" * 100, "1+" * 600 + "1", "2n", "", "1e999"]
)
def test_refused(text):
    with pytest.raises(ValueError, match="not a formula"):
        Schedule(text)


def test_a_callable_gets_its_own_clock():
    assert Schedule(lambda n: n)(3) == 3 and flows.FBF(lambda t: t + 0.5).step(3) == 3.5
    assert flows.FBF("n").step(3) == 4


TAILS = [
    ("1/n", 0, False),
    ("1/n^1.001", 0, True),
    ("1/(n*log(1+n))", 0, False),
    ("1/(n*log(1+n)^2)", 0, True),
    ("sqrt(n+1)-sqrt(n)", 0, False),
    ("1-n/(n+1)", 0, False),
    ("(1+1/n)^n", math.e, False),
    ("0.5^n*n^5", 0, True),
    ("log(2+t)", math.inf, False),
    ("0.1-1/n", 0.1, False),
    ("min(1, 5/n^2)", 0, True),
    ("n^0.1*n^0.2/n^0.3", 1, False),
]


@pytest.mark.parametrize(("text", "limit", "summable"), TAILS)
def test_tails_are_exact_for_formulas_and_never_wrong_for_callables(text, limit, summable):
    schedule = Schedule(text)
    tail = tail_of(schedule)
    assert tail.exact and tail.limsup == pytest.approx(limit) and tail.summable == summable
    if (
        "sqrt(n+1)" not in text and "/(n+1)" not in text and ")^n" not in text
    ):  # these cancel in floating point
        estimate = tail_of(Schedule(lambda n: schedule(n)))
        assert not estimate.exact and estimate.summable in (summable, None)
        assert estimate.limsup is None or estimate.limsup == pytest.approx(limit)
