"""The matrices of the race, and a check of any answer that uses nothing from optdes."""

import itertools
from dataclasses import dataclass

import numpy as np

POISSON_QUADRATIC = [0, 0.5, -0.5, 0.3, -0.4, -0.4, -0.4, 0.2, 0.1, -0.2]


def grid(low, high, points, factors):
    axes = np.meshgrid(*[np.linspace(low, high, points)] * factors, indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


def quadratic(x):
    products = [a * b for a, b in itertools.combinations(x.T, 2)]
    return np.column_stack([np.ones(len(x)), x, x**2, *products])


def poisson(f, beta):
    return f * np.exp(f @ beta / 2)[:, None]


def normal(count, size):
    return np.random.default_rng(0).standard_normal((count, size))


MATRICES = {
    "P1": lambda: poisson(np.c_[np.ones(101**2), grid(0, 10, 101, 2)], [0, -1, -1]),
    "P2": lambda: poisson(quadratic(grid(-1, 1, 51, 3)), POISSON_QUADRATIC),
    "P3": lambda: normal(100_000, 20),
    "P4": lambda: normal(1_000_000, 10),
    "P5": lambda: quadratic(grid(-1, 1, 11, 5)),
    "P6": lambda: normal(10_000, 50),
}
CASES = [*MATRICES, "P2-A", "P3-A", "P1-PG", "P2-PG"]


@dataclass
class Case:
    """`m` makes it the Poisson-Gamma version, with shape and rate 1."""

    rows: np.ndarray
    criterion: str
    m: int | None

    @classmethod
    def named(cls, name):
        matrix, _, kind = name.partition("-")
        return cls(MATRICES[matrix](), "A" if kind == "A" else "D", 10 if kind == "PG" else None)

    @property
    def options(self):
        return {"criterion": self.criterion} | ({"m": self.m, "shape": 1} if self.m else {})

    def check(self, weights):
        """The value and the equivalence theorem's bound, straight from the formulas."""
        weights = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
        inverse = np.linalg.inv((self.rows.T * weights) @ self.rows)
        covariance = inverse.copy()
        covariance[0, 0] += self.m or 0
        if self.criterion == "A":
            value = size = np.trace(covariance)
            middle = inverse @ inverse
        else:
            value, size = -np.linalg.slogdet(covariance)[1], len(inverse)
            middle = inverse @ np.linalg.solve(covariance, inverse)
        sensitivity = np.einsum("ij,ij->i", self.rows @ middle, self.rows)
        return value, size / (size + sensitivity.max() - weights @ sensitivity)
