"""Each rule that writes an operation of JAX's as Python, against XLA on drawn shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from dynbep._jax.as_python.source import Spent
from dynbep._jax.as_python.translation import Untranslatable, translated

ODD = np.array([0.0, -0.0, 0.5, -0.5, 1.5, 2.5, -2.5, 1.0, -1.0, 3e30, -3e30, np.inf, -np.inf, np.nan])
UNARY = """negative abs sqrt cbrt exp exp2 expm1 log log2 log1p floor ceil round sign sin cos tan sinh cosh tanh square
arcsin arccos arctan arcsinh arccosh arctanh isfinite isnan"""
BINARY = "add subtract multiply divide power maximum minimum fmod remainder arctan2 less greater_equal equal not_equal"


def interpreted(function, *arguments, allowance=1e9):
    with np.errstate(all="ignore"):
        return translated(jax.make_jaxpr(function)(*arguments)).run(
            allowance, *(each[()] for each in arguments)
        )[1]


def assert_same(function, *arguments):
    arguments = [np.asarray(each) for each in arguments]
    expected = jax.tree.leaves(jax.jit(function)(*arguments))
    for place, (ours, theirs) in enumerate(zip(interpreted(function, *arguments), expected, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), place
        if theirs.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13, err_msg=str(place))
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=str(place))


def entrywise(a, b):
    found = [getattr(jnp, name)(a) for name in UNARY.split() if name not in ("sin", "cos", "tan")]
    found += [getattr(jnp, name)(jnp.clip(a, -9, 9)) for name in ("sin", "cos", "tan")]
    found += [getattr(jnp, name)(a, b) for name in BINARY.split()]
    found += [
        lax.rsqrt(a),
        jax.nn.sigmoid(a),
        lax.round(a),
        lax.erf(a),
        lax.erf_inv(a),
        a**3,
        a**-2,
        1 * a + 0,
    ]
    truth = a > b
    found += [
        ~truth,
        truth & (a > 0),
        truth | (b > 0),
        truth ^ (b > 0),
        truth.astype(float),
        truth.astype(int),
    ]
    found += [
        a.astype(int),
        a.astype(np.int32),
        a.astype(bool),
        jnp.where(truth, a, 2.0),
        lax.clamp(-1.0, a, 2.0),
    ]
    return found, jax.jvp(jnp.tanh, (a,), (jnp.ones_like(a),))


def test_entrywise_operations_on_arrays_and_on_numbers():
    a, b = (each.ravel() for each in np.meshgrid(ODD, ODD))
    assert_same(entrywise, a, b)
    assert_same(lambda a, b: lax.map(lambda pair: entrywise(*pair), (a, b)), a, b)


def test_integers():
    def integers(a, b):
        rounded = [
            lax.div(a, b),
            lax.rem(a, b),
            a // jnp.where(b == 0, 1, b),
            a % 3,
            a * b - a,
            abs(a),
            ~a,
            a & b,
        ]
        return (
            rounded,
            lax.shift_right_logical(a, abs(b)),
            a << abs(b),
            lax.select_n(abs(b) % 3, a, b, -a),
            2.0**a,
        )

    a, b = (each.ravel() for each in np.meshgrid(np.arange(-7, 8), np.arange(-3, 4)))
    assert_same(integers, a, b)
    assert_same(lambda a, b: lax.map(lambda pair: integers(*pair), (a, b)), a, b)


@pytest.mark.parametrize("seed", range(4))
def test_shapes_reductions_and_products(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(1, 5, size=1 + seed % 3).tolist())
    axis = int(random.integers(len(shape)))
    x = random.normal(size=shape).round(1)

    def function(x, holed):
        found = [
            reduce(each, axis=along)
            for reduce in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all)
            for each in (x, holed, x > 0)
            for along in (axis, None)
        ]
        found += [
            each(x, axis, reverse) for each in (lax.cumsum, lax.cumprod, lax.cummax) for reverse in (0, 1)
        ]
        found += [x.T, x.ravel(), jnp.flip(x, axis), x[::2], x[0], x[..., None], jnp.tile(x, 2), x[:0].sum()]
        found += [jnp.stack([x, -x], axis), jnp.concatenate([x, x], axis), *jnp.unstack(x, axis=axis)]
        found += [*jnp.split(x, [1], axis), lax.pad(x, 7.0, [(1, 2, 1)] * x.ndim), jnp.sort(holed, axis)]
        found += [
            lax.pad(x, 7.0, [(-1, 2, 1)] * x.ndim),
            jnp.argsort(holed, axis),
            jnp.eye(3),
            jnp.roll(x, 1, axis),
        ]
        found += [jnp.broadcast_to(x, (2, *x.shape)) * 2, x[None] + jnp.ones((3, *[1] * x.ndim)), x + x.sum()]
        found += [jnp.tensordot(x, x, ([axis], [axis])), jnp.vdot(x, x), jnp.einsum("i...,i...->i", x, x)]
        return found, jnp.searchsorted(jnp.sort(x.ravel()), holed), jnp.outer(x, x) @ x.ravel()

    assert_same(function, x, np.where(random.random(shape) < 0.3, np.nan, x))


@pytest.mark.parametrize("seed", range(3))
def test_indices_within_and_beyond_the_bounds(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=random.integers(2, 5, size=3))

    def function(x, index, distinct):
        k = index[0]
        found = [
            x[k],
            x[:, k],
            lax.dynamic_slice(x, (k, k, k), (1, 2, 2)),
            x[index],
            x[:, index],
            x[index, :, index],
        ]
        found += [lax.dynamic_update_slice(x, -x[:1, :2], (k, k, k)), jnp.take(x, index, 2), x.ravel()[index]]
        found += [
            x.at[index].get(mode="fill", fill_value=5.0),
            jax.vmap(lambda row, k: row[k])(x, index[: len(x)]),
        ]
        for mode in ("drop", "clip"):
            found += [
                getattr(x.at[:, index], name)(0.5, mode=mode) for name in ("add", "multiply", "min", "max")
            ]
        found += [x.at[distinct].set(x[0]), x.at[k, 1].set(3.0), jnp.zeros(4).at[index].add(1.0)]
        return found, jax.vmap(lambda row, k: row.at[k].add(1.0))(x, index[: len(x)]), jnp.diag(x[0])

    assert_same(function, x, random.integers(-7, 8, size=5), np.array([1, 9, 0]))


@pytest.mark.parametrize("n", [1, 5])
def test_factorisations(n):
    def function(a, b):
        u, s, vt = jnp.linalg.svd(b, full_matrices=False)
        values, vectors = jnp.linalg.eigh(a + a.T)
        found = [
            jnp.linalg.solve(a, b),
            jnp.linalg.inv(a),
            jnp.linalg.cholesky(a @ a.T),
            (u * s[None] ** 2) @ vt,
        ]
        found += [jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a), b[:, 0], trans=1), values]
        found += [lax.linalg.triangular_solve(a, b.T, lower=lower) for lower in (False, True)]
        return found, (vectors * abs(values)[None]) @ vectors.T, jnp.linalg.norm(b, 2)

    random = np.random.default_rng(n)
    a, b = random.normal(size=(n, n)) + 3 * np.eye(n)[::-1], random.normal(size=(n, 3))
    assert_same(function, a, b)
    assert np.isnan(interpreted(lambda a: jnp.linalg.eigh(a)[0], np.nan * a)[0]).all()


def test_random_numbers_are_those_of_jax():
    def function(seed):
        key = jax.random.fold_in(jax.random.key(seed), 3)
        keys = jax.random.split(key, 4)
        found = [
            jax.random.key_data(keys),
            jax.random.bits(key, (3,), np.uint32),
            jax.random.uniform(keys[1]),
        ]
        found += [
            lax.map(lambda each: jax.random.normal(each, (2, 3)), keys),
            jax.vmap(jax.random.normal)(keys),
        ]
        return found, jax.random.normal(jax.random.PRNGKey(seed), (2,)), jax.random.normal(jax.random.key(0))

    for seed in (0, 2**40 + 5):
        assert_same(function, seed)


def test_loops_and_branches():
    def function(x, k):
        def turn(carry, row):
            a, b = lax.switch(k + row.argmax(), [lambda: carry[::-1], lambda: (carry[0] + x[0], carry[0])])
            return (b, a), (a * row, x.sum())

        scans = [
            lax.scan(turn, (x[0], x[1]), x[:length], reverse=back) for back in (0, 1) for length in (0, 3)
        ]
        halved = lax.while_loop(
            lambda each: each[0].max() > 0.1, lambda each: (each[0] / 2, each[0]), (abs(x), x)
        )
        root = lax.custom_root(lambda y: y**2 - 2, 1.0, lambda *_: jnp.sqrt(2.0), lambda g, y: y / g(1.0))
        called = jax.pure_callback(np.cumsum, x[0], x[0])
        return scans, halved, root, called, jax.grad(lambda x: jax.nn.relu(x).sum())(x)

    for k in (-3, 0, 5):
        assert_same(function, np.random.default_rng(0).normal(size=(3, 2)), k)


def test_a_users_function_is_not_called_in_a_branch_that_is_not_taken():
    def function(x):
        return lax.cond(x > 0, lambda: jax.pure_callback(lambda _: 1 / 0, x, x), lambda: x)

    assert interpreted(function, np.array(-1.0)) == [-1]


def test_a_loop_ends_when_its_work_is_spent():
    with pytest.raises(Spent):
        interpreted(
            lambda x: lax.while_loop(lambda x: x > 0, lambda x: x + 1, x), np.array(1.0), allowance=100
        )


@pytest.mark.parametrize(
    "function", [jnp.fft.fft, lambda x: jax.debug.print("{}", x), jax.scipy.special.digamma]
)
def test_an_unknown_operation_is_declined(function):
    with pytest.raises(Untranslatable):
        interpreted(function, np.ones(2))
