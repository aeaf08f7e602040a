"""A problem compiled and checked: everything about it that does not depend on the guess."""

import copy
from collections.abc import Callable

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.common.linalg import estimable_columns, triangular_root
from optdes.compiled.anchors import check_poles, find_anchors, relative_rows
from optdes.compiled.domain import Domain
from optdes.compiled.feasibility import slackest_weights, usable_rows
from optdes.compiled.limits import Limits
from optdes.compiled.prediction import Prediction
from optdes.criteria import Criterion, Target
from optdes.errors import OptdesError, listing
from optdes.models import PoissonGamma, Regression
from optdes.regions import Region


class CompiledProblem:
    def __init__(
        self,
        regression: Regression,
        region: Region,
        criterion: Criterion,
        limits: Limits,
        guesses: Array,
    ) -> None:
        """`guesses` are a few parameter values that stand for all, the most typical first."""
        self.regression, self.limits, theta = regression, limits, guesses[0]
        self.domain = domain = Domain(
            region,
            regression.breaks + [b for cost in limits.expressions for b in cost.breaks],
            dict(zip(regression.names, theta)) if regression.model.mean is not None else {},
            len(regression.names),
        )
        check_poles(regression, domain, theta)
        anchors = [find_anchors(regression, domain, guess) for guess in guesses]
        self.anchors = np.unique(np.vstack(anchors), axis=0)
        self._probe = np.vstack([domain.grid[spread_sample(len(domain.grid), 200)], self.anchors])
        self.prediction = None
        if criterion.name == "I":
            self.prediction = Prediction(regression, region, criterion.over, guesses)
        f = regression.linearise(self._probe, theta[None])[1][0]
        intercept = regression.intercept
        if intercept is None and (f == 1).all(axis=0).any():
            intercept = int((f == 1).all(axis=0).argmax())
        self.target = Target(criterion, regression.names, intercept, theta, self.prediction)
        targets = self.target(guesses)[0][0]
        self.columns = estimable_columns(f, targets, regression.names, self._where(theta))
        rows = relative_rows(regression, anchors[0], theta)[0][:, self.columns]
        names = [regression.names[j] for j in self.columns]
        estimable_columns(rows, np.eye(len(names)), names, "where the information lies")
        self.cost_scale, self.affordable = self._check_limits(theta, targets)
        model = regression.model
        self.unit_size = float(model.m) if isinstance(model, PoissonGamma) else None
        self.spans_constant = self.unit_size is not None and self.constant(theta[None])[1] < 1e-11
        # Runs already made: their rows at any guess, and the new runs' share of all runs.
        self.existing: Callable[[Array], Array] | None = None
        self.share = 1.0

    def _where(self, theta: Array) -> str:
        changed = self.regression.model.mean is not None and self.regression.describe(theta)
        return "on this region" + (f" when the parameters are {changed}" if changed else "")

    def check_guesses(self, thetas: Array) -> None:
        """Refuse a guess at which a nonlinear mean loses a parameter, as with a zero amplitude."""
        if self.regression.model.mean is None:
            return
        names = [self.regression.names[j] for j in self.columns]
        for part in np.array_split(thetas, 1 + len(thetas) // 64):
            roots = triangular_root(
                self.regression.linearise(self._probe, part)[1][:, :, self.columns]
            )
            for theta, root in zip(part, roots):
                estimable_columns(root, np.eye(len(names)), names, self._where(theta))

    def constant(self, thetas: Array) -> tuple[Array, float]:
        """Coefficients c with f'c nearest to 1 (guesses x p), and the largest residual."""
        eta, f = self.regression.linearise(self._probe, thetas)
        f = f[:, :, self.columns]
        if (ones := (f == 1).all(axis=(0, 1))).any():
            return np.eye(len(ones))[ones.argmax()][None], 0.0
        used = np.broadcast_to(eta[: len(f)] > -600 if len(f) > 1 else f.any(axis=2), f.shape[:2])
        if self.regression.model.mean is None:
            used = np.ones(f.shape[:2], dtype=bool)
        f = f * used[:, :, None]
        sizes = np.abs(f).max(axis=1) + 1e-300
        scaled = (np.linalg.pinv(f / sizes[:, None]) @ (1.0 * used[:, :, None]))[:, :, 0]
        constant = np.where(np.abs(scaled) < 1e-10, 0.0, scaled) / sizes
        return constant, float(np.abs((f @ constant[:, :, None])[:, :, 0] - used).max())

    def for_plan(
        self, unit_size: float | None, existing: Callable[[Array], Array] | None, share: float
    ) -> "CompiledProblem":
        """The approximate problem that bounds an exact plan."""
        other = copy.copy(self)
        other.unit_size, other.existing, other.share = unit_size, existing, share
        other.spans_constant = self.spans_constant and existing is None and unit_size is not None
        return other

    def _check_limits(self, theta: Array, targets: Array) -> tuple[Array, Array]:
        """A typical size for each cost, and settings on which the limits can be met."""
        if not len(self.limits):
            return np.empty(0), self.anchors[:0]
        points = self.domain.grid
        if not self.domain.is_listed:
            points = np.vstack([points, self.anchors])
        costs = self.limits.costs(points)
        widest = np.abs(costs).max(axis=0) + 1e-300
        typical = np.sqrt(np.square(self.limits.costs(self.anchors)).mean(axis=0))
        weights, excess, binding = slackest_weights(costs / widest)
        sources = dict.fromkeys(f"'{text}'" for text in np.compress(binding, self.limits.sources))
        if excess > 1e-12:
            raise OptdesError(
                f"No design on this region meets the limit {listing(sources)}"
                f"{' together' * (len(sources) > 1)}. Relax a limit or widen the region."
            )
        if excess > -1e-12 and not (usable := usable_rows(costs / widest)).all():
            f = self.regression.linearise(points[usable], theta[None])[1][0]
            where = f"at the settings that the limit {listing(sources)} leaves"
            estimable_columns(f, targets, self.regression.names, where)
        # A multiplier is about 1 over the room that its limit leaves, which so sets the scale.
        sizes = np.array([typical, -costs.min(axis=0)])
        return np.where(sizes > 1e-12 * widest, sizes, widest).min(axis=0), points[weights > 0]
