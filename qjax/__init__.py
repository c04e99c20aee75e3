"""Teletraffic and queueing models in JAX: differentiable, and swept over millions of points.

Everything loads on first use, so importing qjax imports no JAX, changes no setting and starts no back end.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qjax._version import __version__
from qjax.sweep import aggregate, sweep
from qjax.sweep.status import Status, SweepWarning

__all__ = [
    "Status",
    "SweepWarning",
    "__version__",
    "aggregate",
    "call_centre",
    "call_centre_day",
    "declare",
    "design",
    "dist",
    "engset",
    "engset_offered",
    "erlang",
    "erlang_a",
    "erlang_b",
    "erlang_b_extended",
    "erlang_b_load",
    "erlang_b_offered",
    "erlang_b_servers",
    "erlang_c",
    "finite_queue",
    "fractional",
    "log_erlang_b",
    "markov",
    "models",
    "multirate",
    "network",
    "priority",
    "radio",
    "replay",
    "resource",
    "retrial",
    "simulate",
    "sweep",
    "table",
]

if TYPE_CHECKING:
    from qjax import (
        declare,
        design,
        dist,
        erlang,
        fractional,
        markov,
        models,
        multirate,
        network,
        priority,
        radio,
        replay,
        resource,
        retrial,
        simulate,
    )
    from qjax.erlang import (
        call_centre,
        call_centre_day,
        engset,
        engset_offered,
        erlang_a,
        erlang_b,
        erlang_b_extended,
        erlang_b_load,
        erlang_b_offered,
        erlang_b_servers,
        erlang_c,
        finite_queue,
        log_erlang_b,
    )
    from qjax.sweep.frames import table
else:
    _MODULES = (
        "declare",
        "design",
        "dist",
        "erlang",
        "fractional",
        "markov",
        "models",
        "multirate",
        "network",
        "priority",
        "radio",
        "replay",
        "resource",
        "retrial",
        "simulate",
    )

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'qjax' has no attribute {name!r}")
        if name in _MODULES:
            return importlib.import_module(f"qjax.{name}")
        home = importlib.import_module("qjax.sweep.frames" if name == "table" else "qjax.erlang")
        return globals().setdefault(name, getattr(home, name))

    def __dir__() -> list[str]:
        return sorted(__all__)
