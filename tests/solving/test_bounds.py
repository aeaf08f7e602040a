"""On random problems, no design on an independent dense scan beats the reported bound."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import optdes as od

REGIONS = [
    ([], lambda x, y: x < 9),
    (["x**2 + y**2 <= 1"], lambda x, y: x**2 + y**2 <= 1 + 1e-9),
    (["x**2 + y**2 >= 0.5"], lambda x, y: x**2 + y**2 >= 0.5 - 1e-9),
    (["abs(x) + abs(y) <= 1"], lambda x, y: abs(x) + abs(y) <= 1 + 1e-9),
    (
        ["x + y <= 0.7", "x - 2*y <= 1.5"],
        lambda x, y: np.maximum(x + y - 0.7, x - 2 * y - 1.5) <= 1e-9,
    ),
    (
        ["x <= -0.5 or (x - 0.5)**2 + y**2 <= 0.16"],
        lambda x, y: np.minimum(x + 0.5, (x - 0.5) ** 2 + y**2 - 0.16) <= 1e-9,
    ),
]
TERMS = {
    "x:y": lambda x, y: x * y,
    "I(x**2)": lambda x, y: x**2,
    "sin(2*y)": lambda x, y: np.sin(2 * y),
    "log(y + 1.5)": lambda x, y: np.log(y + 1.5),
    "abs(x - 0.3)": lambda x, y: abs(x - 0.3),
}
FAMILIES = [
    (od.Poisson, {}, np.exp),
    (od.PoissonGamma, {"m": 5, "shape": 2}, np.exp),
    (od.NegativeBinomial, {"shape": 2}, lambda eta: 1 / (np.exp(-eta) + 0.5)),
    (od.Binomial, {}, lambda eta: special.expit(eta) * special.expit(-eta)),
    (od.Normal, {}, np.ones_like),
]


class Case:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        constraints, self.inside = REGIONS[rng.integers(len(REGIONS))]
        family, options, self.intensity = FAMILIES[rng.integers(len(FAMILIES))]
        self.terms = list(rng.choice(list(TERMS), rng.integers(3), replace=False))
        size = 3 + len(self.terms)
        self.beta, self.name = rng.normal(size=size), ["D", "DA", "A", "c", "E"][seed % 5]
        self.targets = {"DA": rng.normal(size=(size, 2)), "c": rng.normal(size=(size, 1))}.get(
            self.name, np.eye(size)
        )
        self.unit = np.zeros((self.targets.shape[1],) * 2)
        if family is od.PoissonGamma:
            self.unit = 5 / 2 * np.outer(self.targets[0], self.targets[0])
        self.limited = seed % 3 == 0
        self.problem = od.Problem(
            family(" + ".join(["x", "y", *self.terms]), self.beta, **options),
            od.Region(dict.fromkeys("xy", (-1, 1)), constraints),
            od.Criterion(self.name, of=self.targets.T),
            ["mean(x) <= -0.2"] * self.limited,
        )

    def rows(self, x, y):
        f = np.column_stack([np.ones(len(x)), x, y, *(TERMS[term](x, y) for term in self.terms)])
        return f * np.sqrt(self.intensity(f @ self.beta))[:, None]

    def information(self, rows, weights):
        """On a scale where ratios are efficiencies."""
        inverse = np.linalg.pinv((rows.T * weights) @ rows, rtol=1e-13, hermitian=True)
        sizes = np.linalg.eigvalsh(self.targets.T @ inverse @ self.targets + self.unit)
        if self.name in ("D", "DA"):
            return np.exp(-np.log(sizes).mean())
        return 1 / (sizes[-1] if self.name == "E" else sizes.sum())

    def rival(self, x, y):
        """The best weights on these points by a program written out here."""
        rows, (size, rank) = self.rows(x, y), self.targets.shape
        white, root = np.linalg.qr(rows / np.sqrt(len(x)))
        weights = cp.Variable(len(x), nonneg=True)
        products = len(x) * np.einsum("ni,nj->ijn", white, white).reshape(size**2, -1)
        matrix = cp.reshape(products @ weights, (size, size), "F")
        # The unit effect is one more coordinate, with information 1.
        unit = self.targets[0] * np.sqrt(2.5 * self.unit.any())
        targets = np.vstack([np.linalg.solve(root.T, self.targets), unit])
        targets /= np.linalg.norm(targets)
        whole = cp.bmat([[matrix, np.zeros((size, 1))], [np.zeros((1, size)), np.ones((1, 1))]])
        constraints = [cp.sum(weights) == 1] + [x @ weights <= -0.2 - 1e-7] * self.limited
        if self.name in ("A", "c"):
            goal = -cp.matrix_frac(targets, whole)
        elif self.name == "E":
            goal = cp.Variable()
            constraints.append(whole >> goal * (targets @ targets.T))
        else:
            precision, basis = cp.Variable((rank, rank), symmetric=True), np.linalg.qr(targets)[0]
            goal = cp.log_det(precision)
            constraints.append(whole >> basis @ precision @ basis.T)
        cp.Problem(cp.Maximize(goal), constraints).solve("CLARABEL")
        weights = np.maximum(weights.value, 0)
        return self.information(rows, weights / weights.sum())


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(30))
def test_a_dense_scan_never_beats_the_bound(seed):
    case = Case(seed)
    result = od.solve(case.problem)
    (x, y), weights = result.design.points.to_numpy().T, result.design.weights
    assert result.converged
    assert case.inside(x, y).all()
    assert not case.limited or weights @ x <= -0.2 + 1e-9
    assert weights.min() > 1e-5
    dense = np.array(list(itertools.product(np.linspace(-1, 1, 301), repeat=2)))
    dense = dense[case.inside(*dense.T)]
    heights = result.sensitivity(pd.DataFrame(dense, columns=["x", "y"]))
    # No design changes the unit effect's share of a trace, and the sensitivity is that of the rest.
    share = np.trace(case.unit) / result.value if case.name in ("A", "c") else 0
    assert heights.max() <= (1 - share) / (result.efficiency_bound - share) + 1e-8
    rng = np.random.default_rng(seed)
    points = np.vstack(
        [dense[rng.choice(len(dense), 150)], dense[np.argsort(-heights)[:600:12]], np.c_[x, y]]
    )
    efficiency = case.information(case.rows(x, y), weights) / case.rival(*points.T)
    assert result.efficiency_bound - 1e-8 <= efficiency
    assert efficiency < 1.0001  # or the rival would be no test
