"""`solve`, its result, and the fixed-step solvers."""

from ._dss1 import DSS1
from ._mprk22 import MPRK22
from ._rk4 import RK4
from ._solution import Solution
from ._solve import solve

__all__ = ["DSS1", "MPRK22", "RK4", "Solution", "solve"]
