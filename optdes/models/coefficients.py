"""A guess of the coefficients, in whatever form it is given."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.frozen import FrozenDict
from optdes.common.labelled import by_label
from optdes.errors import OptdesError


class Results(Protocol):
    """What a statsmodels fit returns."""

    params: Any
    model: Any


Coefficients: TypeAlias = Sequence[float] | Mapping[str, float] | Array | pd.Series | Results

# statsmodels' models that fix their link, and its links that have another name here.
_LINKS = {"ols": "identity", "wls": "identity", "logit": "logit", "probit": "probit"}
_LINKS |= {"poisson": "log", "negativebinomial": "log", "inversepower": "inverse"}


def read_coefficients(beta: Any, link: str) -> Mapping[str, float] | tuple[float, ...] | None:
    if beta is None:
        return None
    if _is_results(beta):
        _check_link(beta.model, link)
        beta = beta.params
    named = by_label(beta)
    if named is None:
        return tuple(checks.finite_array(beta, "beta", 1).tolist())
    return FrozenDict({name: checks.finite(x, f"beta for '{name}'") for name, x in named.items()})


def _is_results(beta: Any) -> bool:
    return not isinstance(beta, pd.Series) and hasattr(beta, "params") and hasattr(beta, "model")


def _check_link(fitted: Any, link: str) -> None:
    own = _LINKS.get(type(fitted).__name__.lower(), link)
    if hasattr(fitted, "family"):
        name = type(fitted.family.link).__name__.lower()
        own = _LINKS.get(name, name)
    if own != link:
        raise OptdesError(
            f"beta was fitted with the {own} link, but this model has the {link} link. Choose the "
            "same family and `link` as in the fit."
        )


def fixed_alpha(beta: Any) -> float | None:
    """The alpha that a negative binomial GLM was given. Any alpha but NB2's is refused."""
    if not _is_results(beta):
        return None
    fitted = beta.model
    is_nb1 = getattr(fitted, "loglike_method", "") == "nb1"
    is_nb1 |= getattr(fitted, "parameterization", 2) != 2
    if is_nb1 or type(fitted).__name__ == "GeneralizedPoisson":
        raise OptdesError(
            "This fit's variance is not mean + alpha * mean², so its alpha gives no shape. Fit "
            "statsmodels' NegativeBinomial with its default, nb2."
        )
    return getattr(getattr(fitted, "family", None), "alpha", None)
