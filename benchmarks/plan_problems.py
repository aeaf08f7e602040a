"""Problems for exact plans, each with the best plan known and a check that uses no optdes."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import optdes as od

TWO, THREE, INTERVAL, CATEGORY = (-1, 1), (-1, 0, 1), (), ("a", "b", "c")


@dataclass(frozen=True)
class PlanProblem:
    """Criterion D. `best` is det(M)^(1/p), with M per run and the columns of `matrix`.

    `must` is the efficiency to be reached by default, within `seconds`. With `beta` the model is
    Poisson's, and otherwise normal.
    """

    levels: tuple
    model: str  # "linear", "interactions" or "quadratic"
    runs: int
    best: float
    must: float
    seconds: float = 5
    beta: tuple = ()

    @property
    def names(self):
        return [f"x{j}" for j in range(len(self.levels))]

    @property
    def formula(self):
        terms = list(self.names)
        if self.model != "linear":
            terms += [f"{a}:{b}" for a, b in itertools.combinations(self.names, 2)]
        if self.model == "quadratic":
            terms += [f"I({name}**2)" for name in self.names]
        return " + ".join(terms)

    def problem(self):
        kinds = {INTERVAL: (-1, 1), CATEGORY: list(CATEGORY)}
        factors = [kinds.get(levels) or od.Levels(*levels) for levels in self.levels]
        model = od.Poisson(self.formula, list(self.beta)) if self.beta else od.Normal(self.formula)
        return od.Problem(model, od.Region(dict(zip(self.names, factors))))

    def matrix(self, table):
        """Categories get contrasts that make M the identity for an orthogonal array."""
        contrasts = pd.DataFrame(
            np.array([[-1, 1], [0, -2], [1, 1]]) / [2 / 3, 2] ** np.array(0.5), CATEGORY
        )
        blocks = [
            contrasts.loc[table[name]].to_numpy()
            if levels == CATEGORY
            else table[[name]].to_numpy(float)
            for name, levels in zip(self.names, self.levels)
        ]
        columns = [np.ones((len(table), 1)), *blocks]
        if self.model != "linear":
            pairs = itertools.combinations(blocks, 2)
            columns += [(a[:, :, None] * b[:, None]).reshape(len(table), -1) for a, b in pairs]
        if self.model == "quadratic":
            columns += [block**2 for block in blocks]
        f = np.hstack(columns)
        return f * np.exp(f @ self.beta / 2)[:, None] if self.beta else f

    def efficiency(self, table):
        f = self.matrix(table)
        assert len(f) == self.runs
        sign, log_determinant = np.linalg.slogdet(f.T @ f / len(f))
        return max(sign, 0) * np.exp(log_determinant / f.shape[1]) / self.best


MIXED = (CATEGORY,) * 7 + (TWO,) * 8
SLOPES = (0, 1, -1, 0.5, 0.8, 0.3, -0.3, 0.2, 0.4, -0.2, 0.1, -0.5, 0.3, -0.2, -0.4)
# Where `best` is 1, it is orthogonality, which 15 categories need not allow. For three and four
# intervals it is the best that any of the tools has found.
PROBLEMS = {
    "11 two-level, 12 runs": PlanProblem((TWO,) * 11, "linear", 12, 1, 1),
    "12 two-level, 13 runs": PlanProblem((TWO,) * 12, "linear", 13, 0.976692, 1),
    "15 two-level, 16 runs": PlanProblem((TWO,) * 15, "linear", 16, 1, 1),
    "19 two-level, 20 runs": PlanProblem((TWO,) * 19, "linear", 20, 1, 0.97),
    "20 two-level, 24 runs": PlanProblem((TWO,) * 20, "linear", 24, 1, 0.99),
    "Quadratic, 8 three-level, 50 runs": PlanProblem(
        (THREE,) * 8, "quadratic", 50, 0.516640, 0.99, 10
    ),
    "Quadratic, 10 intervals, 72 runs": PlanProblem(
        (INTERVAL,) * 10, "quadratic", 72, 0.498175, 0.99, 10
    ),
    "Quadratic, 3 intervals, 11 runs": PlanProblem(
        (INTERVAL,) * 3, "quadratic", 11, 0.447689, 0.999
    ),
    "Poisson quadratic, 4 intervals, 18 runs": PlanProblem(
        (INTERVAL,) * 4, "quadratic", 18, 0.619090, 0.999, beta=SLOPES
    ),
    "8 categories, 18 runs": PlanProblem(MIXED[:8], "linear", 18, 1, 1),
    "15 categories, 24 runs": PlanProblem(MIXED, "linear", 24, 1, 0.93),
    "30 two-level, 40 runs": PlanProblem((TWO,) * 30, "linear", 40, 1, 0.95, 10),
    "15 categories with interactions, 400 runs": PlanProblem(
        MIXED, "interactions", 400, 1, 0.75, 60
    ),
}


def thirteen_treatments(units=None):
    """Thirteen units of four, whose best plan puts every two treatments together once."""
    model = od.PoissonGamma("treatment", [0] * 13, m=4, shape=1)
    return od.Problem(model, od.Region({"treatment": [f"T{j}" for j in range(13)]}), units=units)


def uncertain_logistic():
    beta = {"Intercept": 0, "x0": 1, "x1": -1, "x2": 0.5, "x3": 2}
    prior = od.Bayesian({name: (value - 1, value + 1) for name, value in beta.items()})
    region = od.Region(dict.fromkeys(list(beta)[1:], (-1, 1)))
    return od.Problem(od.Binomial("x0 + x1 + x2 + x3", beta), region, robust=prior)
