"""Markov chains of your own, batched and differentiable: the stationary law, the law at a time, and absorption."""

from qjax.models.markov import (
    Absorption,
    BirthDeath,
    Levels,
    Stationary,
    Transient,
    absorption,
    birth_death,
    levels,
    stationary,
    transient,
)

__all__ = [
    "Absorption",
    "BirthDeath",
    "Levels",
    "Stationary",
    "Transient",
    "absorption",
    "birth_death",
    "levels",
    "stationary",
    "transient",
]
