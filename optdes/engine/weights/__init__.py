"""Optimal weights on a finite set of information rows."""

from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.fedorov_wynn import FedorovWynn
from optdes.engine.weights.methods import Method, find_weights, read_method
from optdes.engine.weights.solution import Solution

__all__ = [
    "Candidates",
    "FedorovWynn",
    "Method",
    "Solution",
    "find_weights",
    "read_method",
]
