"""A plan simulated and refitted many times."""

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.errors import FitError
from optdes.inference.estimation import Estimate, estimate
from optdes.inference.likelihood import Linearise
from optdes.sizing.simulate import draw, means
from optdes.sizing.wald import Alternative, WaldTest


class Study:
    """One plan, simulated and refitted. Each simulation has a seed of its own."""

    def __init__(self, wald: WaldTest, layout: Layout, alternative: Alternative, seed: int) -> None:
        self._regression = wald.problem.compiled.regression
        self._estimands, self._alpha, self._points = wald.estimands, wald.alpha, layout.points
        self._thetas, self._masses, self._seed = alternative.thetas, alternative.masses, seed
        self._indices, units = layout.observations()
        self._units = units if self._regression.has_units else None

    def run(self, numbers: range) -> tuple[int, int]:
        """How many of these simulations reject, and how many fits fail."""
        regression, rejected, failed, known = self._regression, 0, 0, {}
        for number in numbers:
            rng = np.random.default_rng([self._seed, number])
            node = rng.choice(len(self._masses), p=self._masses) if len(self._masses) > 1 else 0
            theta = self._thetas[node]
            if node not in known:
                known[node] = (
                    means(regression, self._points, theta)[self._indices],
                    self._linearise(theta),
                )
            mean, linearise = known[node]
            y = draw(regression.model, mean, self._units, theta, rng).astype(float)
            try:
                rejected += self._rejects(
                    estimate(regression.model, linearise, y, self._units, theta[:-1])
                )
            except (FitError, np.linalg.LinAlgError):
                failed += 1
        return rejected, failed

    def _linearise(self, theta: Array) -> Linearise:
        """The fit has rate = shape, so the unit effect's mean enters as a known offset."""
        regression, offset = self._regression, self._regression.model.log_unit_mean(theta[-1:])

        def general(beta: Array) -> tuple[Array, Array]:
            (eta,), (f,) = regression.linearise(self._points, np.append(beta, theta[-1])[None])
            return eta[self._indices] + offset, f[self._indices]

        if regression.model.mean is not None:
            return general
        base, f = general(np.zeros(len(theta) - 1))
        return lambda beta: (base + f @ beta, f)

    def _rejects(self, found: Estimate) -> bool:
        (values,), (gradients,) = self._estimands(found.beta[None])
        statistic = values @ np.linalg.solve(gradients.T @ found.covariance @ gradients, values)
        if not np.isfinite(statistic):
            raise FitError("The test statistic is undefined.")
        if found.residual_df < np.inf:
            return bool(
                special.fdtrc(len(values), found.residual_df, statistic / len(values)) < self._alpha
            )
        return bool(special.chdtrc(len(values), statistic) < self._alpha)
