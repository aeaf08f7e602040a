"""Tabu search over exact plans, by many walkers in step."""

from optdes.engine.exact.tabu.ground import Ground
from optdes.engine.exact.tabu.walk import Walk

__all__ = ["Ground", "Walk"]
