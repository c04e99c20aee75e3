"""Dimensioning: the sizes, loads and policies at which a model meets its limits.

Every search takes three steps. It reads the user's arguments into `Problems`: a model, the values that all problems
share, and a row for each problem, with bad rows skipped. It reads the user's limits into `Limits`, which turn metrics
into an *excess* that is positive where a limit fails. Then it tries values for the keys that it decides, until no
excess is left, and returns a `Design` with the model's own result at that decision. `smallest` and `largest` try values
along one `Line`; the others follow a gradient (`descent.py`) and then try whole neighbours. All rows are evaluated by
`qjax._engine`. So a new search is one function: call `read_problems`, evaluate trials inside `watching`, and return a
subclass of `Design`. `required` and `admissible` stand apart: they are pure JAX functions, which can be differentiated.
"""

from qjax._limits import at_least
from qjax.design.curves import TradeOff, trade_off
from qjax.design.day import DayStaffing, day_staffing
from qjax.design.differentiable import admissible, required
from qjax.design.extremes import Extreme, largest, smallest
from qjax.design.fitting import Fit, fit
from qjax.design.general import Optimum, minimize
from qjax.design.jump import JumpDesign, ThresholdPolicy, jump_probabilities
from qjax.design.limits import Violation
from qjax.design.network import NetworkDesign, link_capacities
from qjax.design.results import Design, DesignWarning, History
from qjax.design.split import SplitDesign, capacity_split
from qjax.design.variables import Bounded, Simplex, Whole

__all__ = [
    "Bounded",
    "DayStaffing",
    "Design",
    "DesignWarning",
    "Extreme",
    "Fit",
    "History",
    "JumpDesign",
    "NetworkDesign",
    "Optimum",
    "Simplex",
    "SplitDesign",
    "ThresholdPolicy",
    "TradeOff",
    "Violation",
    "Whole",
    "admissible",
    "at_least",
    "capacity_split",
    "day_staffing",
    "fit",
    "jump_probabilities",
    "largest",
    "link_capacities",
    "minimize",
    "required",
    "smallest",
    "trade_off",
]
