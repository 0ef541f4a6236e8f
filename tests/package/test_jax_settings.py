"""Calls under JAX's switches for debugging, and where its default device is no CPU."""

import json
import os
import subprocess
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows

LINE = catalog.line()
HEALTHY = {
    "Rodas4": lambda: dynbep.simulate(LINE, until=1).x,
    "BDF": lambda: dynbep.simulate(catalog.skew_box(50), until=1).x,
    "an inclusion": lambda: dynbep.simulate(catalog.bilinear_saddle(), flows.Penalty(), until=1).x,
    "a scheme": lambda: dynbep.iterate(LINE, discrete.FBF(), steps=9).x,
    "a sweep's threads": lambda: dynbep.sweep(LINE, flows.FBF(), starts=np.eye(2), until=1)[1].x,
    "solve": lambda: dynbep.solve(LINE).x,
    "a check": lambda: dynbep.check_geometric_condition(LINE, "0.5/n^0.75", "n^0.75").total,
}


@pytest.fixture(params=["jax_debug_nans", "jax_debug_infs"])
def switch(request):
    yield request.param
    jax.config.update(request.param, False)


@pytest.mark.parametrize("call", HEALTHY.values(), ids=HEALTHY)
def test_a_switch_changes_no_healthy_call(call, switch):
    expected = call()
    jax.config.update(switch, True)
    assert np.array_equal(call(), expected) and getattr(jax.config, switch)


def leaves_its_domain(x):
    return 1 + jnp.sqrt(x)


class OwnFault(dynbep.Flow):
    def field(self, levels, t, x):
        return -jnp.sqrt(1 - t) * x


ROOT = dynbep.EquilibriumProblem(bifunctions.Operator(leaves_its_domain, lipschitz=1), start=[1.0])


@pytest.mark.parametrize(
    "call",
    [
        lambda: dynbep.simulate(ROOT, flows.Penalty(1, 1), until=9),
        lambda: dynbep.iterate(ROOT, discrete.FBF(0.1, 1)),
        lambda: dynbep.simulate(dynbep.EquilibriumProblem(LINE.lower, start=[1, 1]), OwnFault(), until=2),
        lambda: dynbep.solve(ROOT, start=[-1.0]),
    ],
    ids=["a flow", "a scheme", "one's own field", "solve"],
)
def test_the_switch_for_nans_names_the_users_line(call):
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as raised:
        call()
    assert "jnp.sqrt(" in "".join(traceback.format_exception(raised.value))


def test_only_the_users_own_rank_promotion_is_refused():
    assert jax.config.jax_numpy_rank_promotion == "raise", "the whole suite runs so"
    promoting = bifunctions.Operator(lambda x: (jnp.eye(2) * x).sum(axis=0))
    with pytest.raises(ValueError, match="rank_promotion"):
        dynbep.simulate(dynbep.EquilibriumProblem(promoting, start=[1, 1]), until=1)


# The second of two CPU devices stands in for an accelerator.
PLACES = """
import json, warnings, jax, numpy as np, scipy.sparse as sp, discrete, dynbep
from dynbep._jax import devices
from dynbep._running import loops

jax.config.update("jax_default_device", jax.devices()[1])
devices.is_on_cpu = lambda: jax.default_device.value.id == 0
devices.ACCELERATED_FROM = 400
stretch, seen = loops.stretch._compiled, []
loops.stretch._compiled = lambda *arguments: seen.append(stretch(*arguments)) or seen[-1]
warnings.simplefilter("ignore", dynbep.DynbepWarning)

def place(level, n):
    problem = dynbep.EquilibriumProblem(level, start=np.ones(n))
    run = dynbep.iterate(problem, discrete.ProximalPoint(1.0), steps=3)
    assert np.allclose(run.final, 1 / 8) and jax.default_device.value.id == 1
    return seen[-1][1].device.id

def path(n):
    return dynbep.bifunctions.Affine(sp.eye_array(n) + 1e-12 * sp.eye_array(n, k=1))

print(json.dumps({
    "small": place(path(3), 3),
    "large": place(path(30), 30),
    "sparse factors": place(path(500), 500),
    "NumPy code": place(path(30) + dynbep.bifunctions.Operator(lambda x: 0 * np.asarray(x)), 30),
}))
"""


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_only_a_large_run_that_never_calls_the_host_goes_to_the_accelerator():
    settings = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", PLACES], env=settings, capture_output=True, text=True)
    assert done.stderr == ""
    assert json.loads(done.stdout) == {"small": 0, "large": 1, "sparse factors": 0, "NumPy code": 0}
