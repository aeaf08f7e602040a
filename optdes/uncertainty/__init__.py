"""Uncertainty about the parameters: a prior to average over, or a set to guard against."""

from optdes.uncertainty.bayesian import Bayesian, Prior
from optdes.uncertainty.guesses import extremes
from optdes.uncertainty.maximin import Maximin, ParameterSet

__all__ = ["Bayesian", "Maximin", "ParameterSet", "Prior", "extremes"]
