"""Random problems with whole units, and their answers by formulas that use nothing from optdes.

A setting is (a, t, x): a may be between units, t may be scheduled, and x is free.
"""

import itertools
import warnings

import cvxpy as cp
import numpy as np

import optdes as od

LEVELS = {"a": [0, 1], "t": [0, 1, 2], "x": [0, 0.7, 2]}
FORMULA = "1 + a + t + x + a:x"


class Case:
    def __init__(self, seed, x=None):
        rng = np.random.default_rng(seed)

        def chance(p):
            return rng.random() < p

        self.beta, self.kappa = rng.normal(0, 0.5, 5), 10 ** rng.uniform(-0.7, 0.7)
        self.normal, self.name = chance(0.3), ["D", "A", "Ds", "c", "E"][seed % 5]
        self.sizes = [1, 2, 3] if chance(0.3) else [int(rng.integers(2, 4))]
        m = self.sizes[-1]
        self.between, self.scheduled = chance(0.7), chance(0.5)
        self.retention = np.sort(rng.uniform(0.3, 1, m))[::-1] if chance(0.4) else None
        self.cost, self.priced = (3 if chance(0.5) else 0), chance(0.3)
        self.constrained, self.limited = chance(0.3), chance(0.25)
        self.targets = np.eye(5)[:, {"Ds": [1, 4], "c": [1]}.get(self.name, slice(None))]
        self.units = od.Units(
            between=["a"] if self.between else [],
            schedule={"t": LEVELS["t"][:m]} if self.scheduled else {},
            retention=self.retention,
            sizes=self.sizes,
            cost=self.cost,
            observation_cost="1 + x" if self.priced else 1,
        )
        model = od.PoissonGamma(FORMULA, self.beta, shape=self.kappa)
        if self.normal:
            model = od.Normal(FORMULA, self.beta, unit_sigma=self.kappa**-0.5)
        factors = {name: od.Levels(values) for name, values in LEVELS.items()}
        self.problem = od.Problem(
            model,
            od.Region(factors | {"x": x or factors["x"]}, ["x + t - a <= 3"] * self.constrained),
            od.Criterion(self.name, of=self.targets.T),
            ["mean(a) <= 0.35"] * self.limited,
            units=self.units,
        )

    def allows(self, unit):
        a, t, x = unit.T
        return (
            len(unit) in self.sizes
            and not (self.between and np.ptp(a))
            and (not self.scheduled or t.tolist() == LEVELS["t"][: len(t)])
            and not (self.constrained and (x + t - a > 3 + 1e-9).any())
        )

    def every_unit(self):
        settings = list(itertools.product(*LEVELS.values()))
        ordered = self.scheduled or self.retention is not None
        for size in self.sizes:
            units = itertools.combinations_with_replacement(settings, size)
            if ordered:
                units = itertools.product(settings, repeat=size)
            yield from filter(self.allows, map(np.array, units))

    def information(self, unit):
        a, t, x = unit.T
        f = np.column_stack([x**0, a, t, x, a * x])
        intensity = x**0 if self.normal else np.exp(f @ self.beta)
        staying = np.ones(len(f)) if self.retention is None else self.retention[: len(f)]
        total = 0
        for n, chance in enumerate(staying - np.append(staying[1:], 0), 1):
            s = intensity[:n] @ f[:n]
            shrink = np.outer(s, s) / (intensity[:n].sum() + self.kappa)
            total = total + chance * ((f[:n].T * intensity[:n]) @ f[:n] - shrink)
        return total

    def price(self, unit):
        return self.cost + len(unit) + self.priced * unit[:, 2].sum()

    def excess(self, unit):
        return self.limited * (unit[:, 0] - 0.35).sum()

    def merit(self, matrices):
        """Of one matrix or many, on a scale where ratios are efficiencies."""
        regular = np.linalg.eigvalsh(matrices)[..., 0] > 1e-12
        inverse = np.linalg.pinv(matrices, rtol=1e-13, hermitian=True)
        sizes = np.linalg.eigvalsh(self.targets.T @ inverse @ self.targets).clip(1e-300)
        if self.name in ("D", "Ds"):
            return np.exp(-np.log(sizes).mean(axis=-1)), regular
        return 1 / (sizes[..., -1] if self.name == "E" else sizes.sum(axis=-1)), regular

    def merit_of_value(self, value):
        if self.name in ("D", "Ds"):
            return np.exp(value / self.targets.shape[1])
        return value if self.name == "E" else 1 / value

    def merit_of(self, table, column):
        """Per cost, of a population or a run sheet, which must keep every rule."""
        groups = [group for _, group in table.groupby(column)]
        units = [group[list(LEVELS)].to_numpy() for group in groups]
        amounts = [group["share"].iloc[0] if "share" in group else 1 for group in groups]
        assert all(map(self.allows, units))
        assert np.dot(amounts, list(map(self.excess, units))) <= 1e-9
        total = sum(q * self.information(unit) for q, unit in zip(amounts, units))
        return self.merit(total / np.dot(amounts, list(map(self.price, units))))[0]

    def best_merit(self, units):
        """By a program over these units, written out here."""
        prices = np.array([self.price(unit) for unit in units])
        matrices = np.array([self.information(unit) for unit in units]) / prices[:, None, None]
        weights, rank = cp.Variable(len(units), nonneg=True), self.targets.shape[1]
        matrix = cp.reshape(matrices.reshape(-1, 25).T @ weights, (5, 5), "F")
        constraints = [cp.sum(weights) == 1]
        if self.limited:
            constraints.append(np.array([self.excess(u) for u in units]) / prices @ weights <= 0)
        if self.name in ("A", "c"):
            variance = cp.Variable((rank, rank), symmetric=True)
            goal = -cp.trace(variance)
            constraints.append(cp.bmat([[matrix, self.targets], [self.targets.T, variance]]) >> 0)
        elif self.name == "E":
            goal = cp.lambda_min(matrix)
        else:
            precision = cp.Variable((rank, rank), symmetric=True)
            goal = cp.log_det(precision)
            constraints.append(matrix >> self.targets @ precision @ self.targets.T)
        with warnings.catch_warnings(action="ignore"):  # the weights are judged, not the status
            cp.Problem(cp.Maximize(goal), constraints).solve("SCS", eps=1e-8, max_iters=5000)
        weights = weights.value.clip(0)
        return self.merit(np.tensordot(weights / weights.sum(), matrices, 1))[0]
