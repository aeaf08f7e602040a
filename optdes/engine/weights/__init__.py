"""Optimal weights on a finite list of candidates, by four methods."""

from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.fedorov_wynn import FedorovWynn
from optdes.engine.weights.methods import Method, find_weights, read_method

__all__ = ["Candidates", "FedorovWynn", "Method", "find_weights", "read_method"]
