"""What `fit` returns: estimates that can become the guess or the prior of a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from optdes.common.display import number
from optdes.inference.pilot import PilotUnits, schedule_length, toml, units_table
from optdes.models import Model, NegativeBinomial, Poisson, PoissonGamma
from optdes.output.summary import Displayed, Summary
from optdes.uncertainty import Bayesian


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """Maximum likelihood estimates, as `fit` returns them.

    Attributes:
        family: The family that was fitted.
        formula: Its terms.
        beta: The estimates, by name.
        standard_errors: Theirs, from the observed information.
        covariance: Theirs.
        shape: Infinite for the Poisson family, and where there is no overdispersion.
        shape_standard_error: None where the shape is infinite.
        log_likelihood: At the estimates.
        unit_effect_statistic: Twice the log likelihood ratio against the Poisson fit.
        unit_effect_p_value: Its p-value, which allows for the boundary of the parameter space.
        observations: The number of rows.
        units: The `Units` that the pilot's layout shows, for a `Problem`; as a number, how many
            units it had. None if the family has none.
        exposure: The column of exposures, if any.
        notes: Remarks on the data, which are printed too.

    Example:
        >>> import optdes as od
        >>> pilot = od.fit("lesions ~ dose", "pilot.csv", unit="animal")  # in docs/examples
        >>> od.Problem(pilot.model(m=4), od.Region({"dose": (0, 8)})).parameters
        ['Intercept', 'dose']
    """

    family: str
    formula: str
    beta: pd.Series
    standard_errors: pd.Series
    covariance: pd.DataFrame
    shape: float
    shape_standard_error: float | None
    log_likelihood: float
    unit_effect_statistic: float | None
    unit_effect_p_value: float | None
    observations: int
    units: PilotUnits | None
    exposure: str | None
    notes: tuple[str, ...]

    def model(self, m: int | None = None, exposure: str | float | None = None) -> Model:
        """The model for a new study with `m` observations per unit, if `Units` do not say.

        Counts are per unit of the pilot's exposure unless `exposure` gives the new study's.
        """
        options: dict[str, Any] = {"beta": self.beta, "exposure": exposure}
        if self.shape == np.inf:
            return Poisson(self.formula, **options)
        if self.family == "negative-binomial":
            return NegativeBinomial(self.formula, shape=self.shape, **options)
        return PoissonGamma(self.formula, m=m, shape=self.shape, **options)

    def prior(self, shape: bool = False) -> Bayesian:
        """A normal prior on beta with the fit's covariance; with `shape`, a log-normal on that."""
        from scipy import stats

        joint = stats.multivariate_normal(self.beta, self.covariance, allow_singular=True)
        parts: dict[Any, Any] = {tuple(self.beta.index): joint}
        if shape and self.shape_standard_error is not None:
            parts["shape"] = stats.lognorm(self.shape_standard_error / self.shape, scale=self.shape)
        return Bayesian(distributions=parts)

    def model_table(self, m: int | None = None) -> str:
        """The `[model]` table of a problem file. `m` defaults to the size of the pilot's units."""
        model = self.model(self._size(m))
        lines = ["[model]", f"family = {toml(model.family)}", f"formula = {toml(self.formula)}"]
        beta = ", ".join(f"{toml(name)} = {value:.10g}" for name, value in self.beta.items())
        lines.append(f"beta = {{ {beta} }}")
        if self.shape < np.inf:
            lines.append(f"shape = {self.shape:.10g}")
        if (effect := model.unit_effect) is not None:
            lines.append(f"m = {effect.size}  # observations per unit in the new study")
        if self.exposure is not None:
            lines.append(
                f"exposure = 1  # set this to the {toml(self.exposure)} of one new observation"
            )
        return "\n".join(lines)

    def units_table(self, m: int | None = None) -> str:
        """The `[units]` table that goes with `model_table(m)`, or "" if the pilot shows no rule.

        For another `m` than the pilot's, its schedule is only a comment.
        """
        if self.units is None or self.shape == np.inf:
            return ""
        return units_table(self.units, self._size(m))

    def _size(self, m: int | None) -> int:
        if m is not None:
            return m
        scheduled = None if self.units is None else schedule_length(self.units)
        return scheduled or round(self.observations / (self.units or 1))

    def summary(self) -> Summary:
        z = self.beta / self.standard_errors
        with np.errstate(over="ignore"):
            columns = {
                "estimate": self.beta,
                "std. error": self.standard_errors,
                "rate ratio": np.exp(self.beta),
            }
        table = pd.DataFrame(columns | {"p": [f"{p:.2g}" for p in 2 * special.ndtr(-abs(z))]})
        data = f"{self.observations:,} observations" + (
            f" on {self.units:,} units" if self.units else ""
        )
        findings = {"Log likelihood": f"{self.log_likelihood:.6f}"}
        if self.shape_standard_error is not None:
            findings["Shape"] = (
                f"{number(self.shape)} (std. error {self.shape_standard_error:.4g}); "
                f"1/shape = {number(1 / self.shape)}"
            )
        if self.unit_effect_statistic is not None:
            findings["Unit effect" if self.units else "Overdispersion"] = (
                f"likelihood ratio {self.unit_effect_statistic:.4g}, "
                f"p = {self.unit_effect_p_value:.2g}"
            )
        facts = {"Model": f"{self.family}, {self.formula}", "Data": data}
        if self.units is not None and (self.units.between or self.units.schedule):
            facts |= self.units.describe()
        tables = {"Coefficients": table.rename_axis("term").reset_index()}
        return Summary("Maximum likelihood fit", facts, tables, findings, list(self.notes))
