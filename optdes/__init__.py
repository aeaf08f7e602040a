"""Certified optimal designs of experiments.

Names load on first use, so that `optdes --help` does not wait for numpy and pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optdes.cli.problem_file import load
    from optdes.compound import Compound
    from optdes.criteria import Criterion
    from optdes.design import Design
    from optdes.diagnostics.diagnose import diagnose
    from optdes.diagnostics.result import Diagnostics
    from optdes.engine.weights import FedorovWynn
    from optdes.errors import (
        ConvergenceWarning,
        FitError,
        NoClosedFormError,
        OptdesError,
        OptdesWarning,
    )
    from optdes.evaluation.evaluate import evaluate
    from optdes.evaluation.profile import Profile, profile
    from optdes.evaluation.result import Evaluation
    from optdes.inference.fit import fit
    from optdes.inference.result import Fit
    from optdes.inputs.factors import Levels
    from optdes.models import (
        ODE,
        Binomial,
        Dose,
        Gamma,
        Model,
        NegativeBinomial,
        Normal,
        Poisson,
        PoissonGamma,
        Random,
    )
    from optdes.planning.plan import plan
    from optdes.planning.result import Plan
    from optdes.problem import Problem
    from optdes.regions import Region
    from optdes.report.write import write_report
    from optdes.sizing.power import Power, power
    from optdes.sizing.sample_size import sample_size
    from optdes.sizing.simulate import simulate
    from optdes.solving.matrix import WeightsResult, optimal_weights
    from optdes.solving.result import Result
    from optdes.solving.solve import solve
    from optdes.theory import (
        closed_form,
        information,
        is_identifiable,
        population_information,
        unit_information,
    )
    from optdes.uncertainty import Bayesian, Maximin, Observed
    from optdes.units import Units

__version__ = "0.2.0"

__all__ = [
    "ODE",
    "Bayesian",
    "Binomial",
    "Compound",
    "ConvergenceWarning",
    "Criterion",
    "Design",
    "Diagnostics",
    "Dose",
    "Evaluation",
    "FedorovWynn",
    "Fit",
    "FitError",
    "Gamma",
    "Levels",
    "Maximin",
    "Model",
    "NegativeBinomial",
    "NoClosedFormError",
    "Normal",
    "Observed",
    "OptdesError",
    "OptdesWarning",
    "Plan",
    "Poisson",
    "PoissonGamma",
    "Power",
    "Problem",
    "Profile",
    "Random",
    "Region",
    "Result",
    "Units",
    "WeightsResult",
    "closed_form",
    "diagnose",
    "evaluate",
    "fit",
    "information",
    "is_identifiable",
    "load",
    "optimal_weights",
    "plan",
    "population_information",
    "power",
    "profile",
    "sample_size",
    "simulate",
    "solve",
    "unit_information",
    "write_report",
]

_HOMES = {
    "compound": "Compound",
    "criteria": "Criterion",
    "design": "Design",
    "diagnostics.diagnose": "diagnose",
    "diagnostics.result": "Diagnostics",
    "errors": "ConvergenceWarning FitError NoClosedFormError OptdesError OptdesWarning",
    "evaluation.evaluate": "evaluate",
    "evaluation.result": "Evaluation",
    "inputs.factors": "Levels",
    "cli.problem_file": "load",
    "report.write": "write_report",
    "inference.fit": "fit",
    "inference.result": "Fit",
    "models": "Binomial Dose Gamma Model NegativeBinomial Normal ODE Poisson PoissonGamma Random",
    "planning.plan": "plan",
    "planning.result": "Plan",
    "sizing.power": "Power power",
    "sizing.sample_size": "sample_size",
    "sizing.simulate": "simulate",
    "uncertainty": "Bayesian Maximin Observed",
    "units": "Units",
    "problem": "Problem",
    "evaluation.profile": "Profile profile",
    "regions": "Region",
    "solving.matrix": "WeightsResult optimal_weights",
    "solving.result": "Result",
    "solving.solve": "solve",
    "theory": "closed_form information is_identifiable population_information unit_information",
    "engine.weights": "FedorovWynn",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"optdes.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'optdes' has no attribute '{name}'")
