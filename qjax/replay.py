"""The exact outcome of a log of requests, at any capacity and growth of its traffic."""

from qjax.models.replay import OfferedTraffic, ReplayedLoss, ReplayedQueue, loss, offered, queue

__all__ = ["OfferedTraffic", "ReplayedLoss", "ReplayedQueue", "loss", "offered", "queue"]
