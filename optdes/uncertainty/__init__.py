"""Uncertainty about the parameters: a prior to average over, or a set to guard against.

Variables that nobody chooses are here too, since they are averaged over by the same rules.
"""

from optdes.uncertainty.bayesian import Bayesian, Prior
from optdes.uncertainty.guesses import extremes
from optdes.uncertainty.maximin import Maximin, ParameterSet
from optdes.uncertainty.observed import Observed, ObservedLaw

__all__ = ["Bayesian", "Maximin", "Observed", "ObservedLaw", "ParameterSet", "Prior", "extremes"]
