"""The parameters of a model's variability, which priors name and simulated analyses estimate."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Variance:
    """One such parameter, with the model's own `value` for it.

    Attributes:
        low, high: Its range.
        power: The covariance is about linear in this power of it.
        is_open: Whether `low` itself is impossible.
    """

    name: str
    value: float
    low: float = -np.inf
    high: float = np.inf
    power: float = 1
    is_open: bool = False

    @classmethod
    def standard_deviation(cls, name: str, value: float) -> "Variance":
        return cls(name, value, low=0, power=2)

    @classmethod
    def correlation(cls, name: str, value: float) -> "Variance":
        return cls(name, value, low=-1, high=1)

    def broken_rule(self, value: float) -> str | None:
        if self.low <= value <= self.high and not (self.is_open and value == self.low):
            return None
        if self.high < np.inf:
            return f"{self.name} must lie between {self.low:g} and {self.high:g}"
        return (
            f"{self.name} must be positive" if self.is_open else f"{self.name} cannot be negative"
        )


def of_family(kind: str, value: float, name: str | None = None) -> Variance:
    """A family's own parameter. Nothing is known of one that only a user's family has."""
    name = name or kind
    match kind:
        case "shape":
            return Variance(name, value, low=0, power=-1, is_open=True)
        case "sigma":
            return Variance(name, value, low=0, power=2, is_open=value > 0)
        case "cv":
            return Variance.standard_deviation(name, value)
        case "overdispersion":
            return Variance(name, value, low=0)
    return Variance(name, value)
