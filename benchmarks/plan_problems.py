"""Problems for exact plans, each with the best plan known and a check that uses no optdes."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import optdes as od

TWO, THREE, INTERVAL, CATEGORY = (-1, 1), (-1, 0, 1), (), ("a", "b", "c")


@dataclass(frozen=True)
class Screening:
    """A normal model under D. `best` is det(M)^(1/p), with M per run and the columns of `matrix`.

    `must` is the efficiency to be reached by default, within `seconds`.
    """

    levels: tuple
    model: str  # "linear", "interactions" or "quadratic"
    runs: int
    best: float
    must: float
    seconds: float = 5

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
        return od.Problem(od.Normal(self.formula), od.Region(dict(zip(self.names, factors))))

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
        return np.hstack(columns)

    def efficiency(self, table):
        f = self.matrix(table)
        assert len(f) == self.runs
        sign, log_determinant = np.linalg.slogdet(f.T @ f / len(f))
        return max(sign, 0) * np.exp(log_determinant / f.shape[1]) / self.best


MIXED = (CATEGORY,) * 7 + (TWO,) * 8
# Where `best` is 1, it is orthogonality, which the last three need not allow.
SCREENING = {
    "11 two-level, 12 runs": Screening((TWO,) * 11, "linear", 12, 1, 1),
    "12 two-level, 13 runs": Screening((TWO,) * 12, "linear", 13, 0.976692, 1),
    "15 two-level, 16 runs": Screening((TWO,) * 15, "linear", 16, 1, 1),
    "19 two-level, 20 runs": Screening((TWO,) * 19, "linear", 20, 1, 0.97),
    "20 two-level, 24 runs": Screening((TWO,) * 20, "linear", 24, 1, 0.99),
    "Quadratic, 8 three-level, 50 runs": Screening(
        (THREE,) * 8, "quadratic", 50, 0.516640, 0.99, 10
    ),
    "Quadratic, 10 intervals, 72 runs": Screening(
        (INTERVAL,) * 10, "quadratic", 72, 0.498175, 0.99, 10
    ),
    "8 categories, 18 runs": Screening(MIXED[:8], "linear", 18, 1, 1),
    "15 categories, 24 runs": Screening(MIXED, "linear", 24, 1, 0.93),
    "30 two-level, 40 runs": Screening((TWO,) * 30, "linear", 40, 1, 0.95, 10),
    "15 categories with interactions, 400 runs": Screening(MIXED, "interactions", 400, 1, 0.75, 60),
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
