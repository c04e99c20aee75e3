"""Loss networks, in which a call holds units on every link of its route."""

from qjax.models.network import LossNetwork, Routes, loss

__all__ = ["LossNetwork", "Routes", "loss"]
