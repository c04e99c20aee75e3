"""The one declaration from which a model's validation, broadcasting, sweeps and help all derive."""

from qjax._declare.all_sizes import AllSizes
from qjax._declare.declaration import Declaration, Setup, Tuning
from qjax._declare.effort import Attempt, Efforts
from qjax._declare.fused import Fused, Fusion
from qjax._declare.logs import REQUEST, Durations, Instants, log_arguments
from qjax._declare.parameters import (
    Choice,
    Key,
    LawOf,
    LawPerClass,
    Number,
    OptionalNumber,
    Parameter,
    Requirement,
    Static,
)
from qjax._declare.results import Field, fields_of, named_leaves, result
from qjax._declare.sizes import Extent, Size, interpolate, towards_traffic

__all__ = [
    "REQUEST",
    "AllSizes",
    "Attempt",
    "Choice",
    "Declaration",
    "Durations",
    "Efforts",
    "Extent",
    "Field",
    "Fused",
    "Fusion",
    "Instants",
    "Key",
    "LawOf",
    "LawPerClass",
    "Number",
    "OptionalNumber",
    "Parameter",
    "Requirement",
    "Setup",
    "Size",
    "Static",
    "Tuning",
    "fields_of",
    "interpolate",
    "log_arguments",
    "named_leaves",
    "result",
    "towards_traffic",
]
