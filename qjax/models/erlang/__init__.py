"""The Erlang family: the classical formulas for one group of identical servers."""

from qjax.models.erlang.carried import erlang_b_offered
from qjax.models.erlang.day import CallCentreDay, call_centre_day
from qjax.models.erlang.finite import FiniteQueue, finite_queue
from qjax.models.erlang.losses import erlang_b, erlang_b_extended, erlang_b_load, erlang_b_servers, log_erlang_b
from qjax.models.erlang.sources import engset, engset_offered
from qjax.models.erlang.waiting import CallCentre, ErlangA, call_centre, erlang_a, erlang_c

__all__ = [
    "CallCentre",
    "CallCentreDay",
    "ErlangA",
    "FiniteQueue",
    "call_centre",
    "call_centre_day",
    "engset",
    "engset_offered",
    "erlang_a",
    "erlang_b",
    "erlang_b_extended",
    "erlang_b_load",
    "erlang_b_offered",
    "erlang_b_servers",
    "erlang_c",
    "finite_queue",
    "log_erlang_b",
]
