"""Families and regression functions: settings in, information rows out."""

from optdes.models.covariance import Observations, UnitCovariance
from optdes.models.families import (
    FAMILIES,
    Binomial,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    PoissonGamma,
)
from optdes.models.model import Model
from optdes.models.ode import ODE, Dose
from optdes.models.random import Random
from optdes.models.regression import Regression
from optdes.models.unit_effect import UnitEffect

__all__ = [
    "FAMILIES",
    "ODE",
    "Binomial",
    "Dose",
    "Gamma",
    "Model",
    "NegativeBinomial",
    "Normal",
    "Observations",
    "Poisson",
    "PoissonGamma",
    "Random",
    "Regression",
    "UnitCovariance",
    "UnitEffect",
]
