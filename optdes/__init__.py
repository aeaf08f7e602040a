"""Certified optimal designs of experiments.

Names load on first use, so that `optdes --help` does not wait for numpy and pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass

__version__ = "0.1.0"

_HOMES = {
    "criteria": "Criterion",
    "design": "Design",
    "errors": "ConvergenceWarning FitError NoClosedFormError OptdesError OptdesWarning",
    "evaluation": "Evaluation evaluate",
    "factors": "Levels",
    "files.problem_file": "load",
    "files.report": "write_report",
    "inference.fit": "Fit fit",
    "models": "Binomial Gamma Model NegativeBinomial Normal Poisson PoissonGamma",
    "planning.plan": "Plan plan",
    "planning.power": "Power power",
    "planning.sample_size": "sample_size",
    "planning.simulate": "simulate",
    "priors": "Bayesian Maximin",
    "problem": "Problem",
    "profiles": "Profile profile",
    "regions": "Region",
    "solving.matrix": "WeightsResult optimal_weights",
    "solving.result": "Result",
    "solving.solve": "solve",
    "theory": "closed_form information is_identifiable population_information unit_information",
    "weights": "FedorovWynn",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"optdes.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'optdes' has no attribute '{name}'")
