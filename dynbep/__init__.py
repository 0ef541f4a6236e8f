import jax

jax.config.update("jax_enable_x64", True)
from . import bifunctions, flows, functions, sets
from ._dynamics.iterate import iterate
from ._dynamics.levels import Level, Levels
from ._dynamics.method import Flow, Scheme, State, Step, parameter
from ._dynamics.schedule import Schedule
from ._dynamics.simulate import simulate
from ._operators.problems import *
from ._outcomes import *
from ._analysis.solve import solve
