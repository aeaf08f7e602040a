"""A model's differential equations, solved together with their slopes in the parameters."""

from optdes.models.dynamics.equations import Equations
from optdes.models.dynamics.solver import Solver
from optdes.models.dynamics.trajectories import Accuracy

__all__ = ["Accuracy", "Equations", "Solver"]
