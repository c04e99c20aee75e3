"""Dimensioning: the sizes, loads and policies at which a model meets its limits.

Every search takes three steps. It reads the user's arguments into `Problems`: a model, the values that all problems
share, and a row for each problem, with bad rows skipped. It reads the user's limits into `Limits`, which turn metrics
into an *excess* that is positive where a limit fails. Then it tries values for the keys that it decides, until no
excess is left, and returns a `Design` with the model's own result at that decision. `smallest` and `largest` try values
along one `Line`; the others follow a gradient (`descent.py`) and then try whole neighbours. All rows are evaluated by
`qjax._engine`. So a new search is one function: call `read_problems`, evaluate trials inside `watching`, and return a
subclass of `Design`. `required` and `admissible` stand apart: they are pure JAX functions, which can be differentiated.
"""

from qjax._errors import DesignWarning
from qjax._limits import at_least
from qjax.design.descent.variables import Bounded, Simplex, Whole
from qjax.design.problems.limits import Violation
from qjax.design.reports.results import Design, History
from qjax.design.tasks.allocate.report import Allocation
from qjax.design.tasks.allocate.task import allocate
from qjax.design.tasks.day.staffing import DayStaffing, day_staffing
from qjax.design.tasks.extremes import Extreme, largest, smallest
from qjax.design.tasks.fit import Fit, fit
from qjax.design.tasks.jump.report import JumpDesign, ThresholdPolicy
from qjax.design.tasks.jump.task import jump_probabilities
from qjax.design.tasks.link_capacities import NetworkDesign, link_capacities
from qjax.design.tasks.minimize import Optimum, minimize
from qjax.design.tasks.required import admissible, required
from qjax.design.tasks.split.task import SplitDesign, capacity_split
from qjax.design.tasks.trade_off import TradeOff, trade_off

__all__ = [
    "Allocation",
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
    "allocate",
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
