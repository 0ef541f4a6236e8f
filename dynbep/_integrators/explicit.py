"""Two explicit Runge–Kutta pairs with dense output.

See Tsitouras, "Runge–Kutta pairs of order 5(4) satisfying only the first column simplifying assumption", and Prince
and Dormand, "High order embedded Runge-Kutta formulae".
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array

# Of the time and the state.
Field = Callable[[Array, Array], Array]


class Tableau(NamedTuple):
    name: str
    order: int
    # Stage i reads the field at the time times[i] and the point y + couplings[i]·k. The last is at the step's result.
    times: np.ndarray
    couplings: np.ndarray
    # The weights of the stages in the error, and in the coefficients of s, s², … on the path, one power a row.
    error: np.ndarray
    dense: np.ndarray

    def stages(self, field: Field, t: Array, h: Array, y: Array) -> Array:
        def stage(k: jax.Array, row: tuple[Array, ...]) -> tuple[jax.Array, None]:
            index, time, couplings = row
            increment = h * field(t + time * h, y + couplings @ k)
            return lax.dynamic_update_index_in_dim(k, increment, index, 0), None

        count = len(self.times)
        return lax.scan(stage, jnp.zeros((count, len(y))), (np.arange(count), self.times, self.couplings))[0]


def lower_triangle(rows: Sequence[Iterable[float]], width: int) -> np.ndarray:
    return np.array([[*row, *[0.0] * width][:width] for row in rows])


# Diffrax has it too, but takes half a second to import, and most flows on a curved domain come here.
TSIT5 = Tableau(
    name="Tsit5",
    order=5,
    times=np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1]),
    couplings=lower_triangle(
        [
            [],
            [0.161],
            [-0.008480655492356989, 0.335480655492357],
            [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
            [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
            [
                5.86145544294642,
                -12.92096931784711,
                8.159367898576159,
                -0.071584973281401,
                -0.028269050394068383,
            ],
            [
                0.09646076681806523,
                0.01,
                0.4798896504144996,
                1.379008574103742,
                -3.290069515436081,
                2.324710524099774,
            ],
        ],
        width=7,
    ),
    error=np.array(
        [
            0.0017800110522257773,
            0.0008164344596567463,
            -0.007880878010261994,
            0.1447110071732629,
            -0.5823571654525552,
            0.45808210592918686,
            -1 / 66,
        ]
    ),
    dense=np.transpose(
        [
            [1, -2.763706197274826, 2.913255461821912, -1.053088497729022],
            [0, 0.1317, -0.2234, 0.1017],
            [0, 3.930296236894751, -5.941033872131505, 2.490627285651253],
            [0, -12.411077166933676, 30.338188630282318, -16.548102889244902],
            [0, 37.50931341651104, -88.1789048947664, 47.37952196281928],
            [0, -27.896526289197286, 65.09189467479368, -34.87065786149661],
            [0, 1.5, -4, 2.5],
        ]
    ),
)


@functools.cache
def dopri8() -> Tableau:
    import diffrax

    tableau = diffrax.Dopri8.tableau
    return Tableau(
        name="Dopri8",
        order=8,
        times=np.r_[0.0, tableau.c],
        couplings=lower_triangle([[], *tableau.a_lower], width=tableau.num_stages),
        error=tableau.b_error,
        dense=diffrax.Dopri8.interpolation_cls.eval_coeffs.T[::-1],  # type: ignore[attr-defined]
    )
