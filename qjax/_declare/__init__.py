"""The one declaration from which a model's validation, broadcasting, sweeps and help all derive."""

from qjax._declare.model import Model, Setup, model
from qjax._declare.parameters import Choice, Key, LawOf, LawPerClass, Number, Parameter, Requirement, Static
from qjax._declare.results import Field, fields_of, named_leaves, result
from qjax._declare.sizes import Extent, Size, interpolate

__all__ = [
    "Choice",
    "Extent",
    "Field",
    "Key",
    "LawOf",
    "LawPerClass",
    "Model",
    "Number",
    "Parameter",
    "Requirement",
    "Setup",
    "Size",
    "Static",
    "fields_of",
    "interpolate",
    "model",
    "named_leaves",
    "result",
]
