"""Declare a model of your own, as the built-in ones are. It then checks, sweeps and dimensions as they do."""

from qjax._declare import (
    AllSizes,
    Choice,
    Extent,
    Field,
    Fused,
    LawOf,
    LawPerClass,
    Number,
    OptionalNumber,
    Requirement,
    Size,
    Static,
    Tuning,
    interpolate,
    result,
)
from qjax._engine import Model, model
from qjax._numerics.ranges import COUNTING, NON_NEGATIVE, POSITIVE, PROBABILITY, REAL, WHOLE, Range
from qjax._numerics.special import ratio

__all__ = [
    "COUNTING",
    "NON_NEGATIVE",
    "POSITIVE",
    "PROBABILITY",
    "REAL",
    "WHOLE",
    "AllSizes",
    "Choice",
    "Extent",
    "Field",
    "Fused",
    "LawOf",
    "LawPerClass",
    "Model",
    "Number",
    "OptionalNumber",
    "Range",
    "Requirement",
    "Size",
    "Static",
    "Tuning",
    "interpolate",
    "model",
    "ratio",
    "result",
]
