"""Dimensioning: the sizes, loads and policies at which a model meets its limits.

Each public function is in `tasks/`. It reads its arguments and limits with `problems/`, searches one number with
`line/` or many with `descent/`, and returns a result of `reports/`. `required` and `admissible` are pure JAX functions,
which can be differentiated; the others need concrete values.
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
