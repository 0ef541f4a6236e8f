"""The explicit Runge–Kutta pairs and their paths, against Diffrax."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

from dynbep._integrators.explicit import TSIT5, dopri8


@pytest.mark.parametrize(("ours", "theirs"), [(lambda: TSIT5, diffrax.Tsit5()), (dopri8, diffrax.Dopri8())])
def test_a_step_is_that_of_diffrax(ours, theirs):
    def field(t, y, _=None):
        return jnp.cos(3 * t) * y[::-1] - y**3

    start, term, tableau = jnp.array([1.0, -0.4]), diffrax.ODETerm(field), ours()
    end, error, dense, *_ = theirs.step(
        term, 0.5, 0.9, start, None, theirs.init(term, 0.5, 0.9, start, None), False
    )
    k = tableau.stages(field, 0.5, 0.4, start)
    np.testing.assert_allclose(start + tableau.couplings[-1] @ k, end, atol=1e-14, rtol=0)
    np.testing.assert_allclose(tableau.error @ k, error, atol=1e-14, rtol=0)
    path = theirs.interpolation_cls(t0=0.5, t1=0.9, **dense)
    for share in (0.2, 0.7, 1.0):
        powers = share ** np.arange(1, len(tableau.dense) + 1)
        expected = path.evaluate(0.5 + 0.4 * share)
        np.testing.assert_allclose(start + powers @ tableau.dense @ k, expected, atol=1e-12, rtol=0)
    assert tableau.order == theirs.order(term)
