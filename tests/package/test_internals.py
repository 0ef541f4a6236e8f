"""Each use of a library's internals, as docs/architecture.md lists them. A test fails when the library changes."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynbep
from dynbep import bifunctions, catalog, flows
from dynbep._files import archive
from dynbep._jax import callables, fusion, programs
from dynbep._jax.subexpressions import shared
from dynbep._jax.tracing import outside_transform, plain_values, under_transform
from dynbep._running import loops
from dynbep._running.reports import Plan
from tests.steppers import stepper_of


def test_this_jaxlib_is_one_whose_kernels_were_measured():
    assert fusion.IS_TESTED, "run the benchmark `flows-against` on this jaxlib, and add it to fusion.py"


@pytest.mark.parametrize(
    ("problem", "flow"),
    [
        (catalog.skew_box(4), flows.FBF()),
        (catalog.skew_box(50), flows.FBF()),
        (catalog.bilinear_saddle(), flows.Penalty()),
        (dynbep.EquilibriumProblem(bifunctions.Affine(np.eye(30)), dynbep.sets.Ball(0, 1)), flows.FBF()),
    ],
    ids=["Rodas4", "BDF", "inner solver", "switching"],
)
def test_a_small_loop_is_offered_as_one_kernel(problem, flow):
    stepper = stepper_of(problem, flow, 1.0)
    frozen, data = stepper.frozen, stepper.data
    carry, plan = jax.eval_shape(lambda: loops.begin(frozen, data)), Plan(1, 1, False, np.ones(1)).packed(2)
    traced = loops._fill_frozen.trace(frozen, data, carry, plan).jaxpr.jaxpr
    assert fusion._is_plain(traced)
    if "FBF" in repr(flow) and problem.dim != 30:
        products = [each for each in programs.equations(traced) if each.primitive.name == "dot_general"]
        assert all(each.outvars[0].aval.ndim < 2 or max(each.outvars[0].aval.shape) <= 8 for each in products)


def _count(name, function, *arguments):
    traced = jax.make_jaxpr(function)(*arguments).jaxpr
    return sum(each.primitive.name == name for each in programs.equations(traced))


def _shared(function):
    jitted = jax.jit(lambda _, *arguments: function(*arguments), static_argnums=0)
    return lambda *arguments: shared(jitted, None, *arguments)


def test_a_repeated_operation_is_done_once_and_no_other_is_merged():
    seen = []

    def function(x):
        jax.debug.callback(seen.append, x)
        jax.debug.callback(seen.append, x)
        zeros = [1 / (x * zero) for zero in (0.0, -0.0)]
        return {"same": [jnp.sin(x) + np.arange(2.0), jnp.sin(x)], "other": [x**2, x**3, *zeros], "number": 1}

    x = jnp.array([1.0, 2.0])
    assert _count("sin", _shared(function), x) == 1
    found = jax.jit(_shared(function))(x)
    jax.effects_barrier()
    assert len(seen) == 2
    jax.tree.map(np.testing.assert_allclose, found, function(x))


def test_a_saved_row_projects_on_a_polyhedron_once():
    domain = dynbep.sets.Polyhedron(np.eye(2, 3) + 1, [1, 2])
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(np.eye(3)), domain)
    stepper = stepper_of(problem, flows.FBF(), 1.0)
    carry = loops.begin(stepper.frozen, stepper.data)
    twice, once = (_count("while", each, carry, 0.0) for each in (stepper.observe, _shared(stepper.observe)))
    assert 0 < once < twice


def test_xla_keeps_the_mark_of_a_kernel():
    loop = jax.jit(
        lambda _, x: jax.lax.fori_loop(0, 9, lambda _, x: jnp.sin(x) * x.sum(), x), static_argnums=0
    )
    marked = jax.jit(lambda x: fusion._as_one_kernel(np.inf, loop, None, x)).lower(np.ones(5000))
    assert 'xla_cpu_small_call="true"' in marked.compile(compiler_options=fusion._NO_LIBRARY_CALLS).as_text()


def test_a_trace_is_keyed_by_its_code_and_not_by_its_floats():
    def program(function):
        return programs.trace(function, (2,))

    one, numbers = program(lambda x: 2.0 * jax.nn.relu(x))
    assert one == program(lambda x: 3.0 * jax.nn.relu(x))[0] != program(lambda x: 2.0 * jnp.tanh(x))[0]
    assert one(numbers, jnp.array([-1.0, 1.0])).tolist() == [0, 2]


def test_our_own_fault_in_tracing_is_not_blamed_on_the_callable(monkeypatch):
    monkeypatch.setattr(callables, "trace", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bifunctions.Operator(jnp.tanh).operator([1.0])


def test_our_own_fault_in_reading_is_not_blamed_on_the_file(monkeypatch):
    monkeypatch.delattr(archive, "read_member")
    with pytest.raises(NameError):
        dynbep.load(Path(__file__).parents[1] / "files" / "fixtures" / "format1.npz")


def test_a_transformation_is_noticed_and_can_be_left():
    seen = {}

    def look(x):
        with outside_transform():
            seen["outside"] = under_transform()
        seen["inside"], seen["value"] = under_transform(), plain_values(x)
        return x

    jax.grad(look)(2.0)
    assert seen == {"outside": False, "inside": True, "value": 2.0} and not under_transform()
    jax.jit(look)(2.0)
    assert seen == {"outside": False, "inside": True, "value": None}
