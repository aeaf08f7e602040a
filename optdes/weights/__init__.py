"""Optimal weights on a finite set of information rows."""

from optdes.weights.candidates import Candidates
from optdes.weights.fedorov_wynn import FedorovWynn
from optdes.weights.methods import Method, find_weights, read_method
from optdes.weights.solution import Solution
from optdes.weights.start import prospect

__all__ = [
    "Candidates",
    "FedorovWynn",
    "Method",
    "Solution",
    "find_weights",
    "prospect",
    "read_method",
]
