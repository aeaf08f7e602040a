"""Solutions at any value of a second continuous factor, from one batch that spans its range.

A search asks for a few new settings at a time, and a batch of a hundred systems costs little more
than one. The systems of a batch share their steps, so each coefficient of a solution is a smooth
function of the factor, and is interpolated at Chebyshev points.
"""

import numpy as np

from optdes.common import chebyshev
from optdes.common.arrays import Array
from optdes.inputs.factors import Factor
from optdes.models.dynamics.trajectories import Trajectories

_PANELS, _NODES = 8, 17  # a pole at one end of the range then spoils only the nearest panel
SYSTEMS = _PANELS * _NODES


def spanning_values(factor: Factor) -> Array:
    edges = np.linspace(factor.low, factor.high, _PANELS + 1)
    return chebyshev.nodes(edges[:-1], edges[1:], _NODES).ravel()


class Interpolation:
    """From the `solution` at the factor's `spanning_values`."""

    def __init__(self, factor: Factor, solution: Trajectories) -> None:
        self._factor, self._solution = factor, solution
        self._members = np.arange(SYSTEMS).reshape(_PANELS, _NODES)
        # A polynomial's last two coefficients show its error.
        last = chebyshev.to_coefficients(_NODES)[-2:]
        self._is_accurate = np.array([solution.cancel(x, last) for x in self._members])

    def _locate(self, values: Array) -> tuple[Array, Array]:
        """The panel of each value, and the share of the way across it."""
        places = _PANELS * (values - self._factor.low) / (self._factor.high - self._factor.low)
        panels = np.clip(np.nan_to_num(places), 0, _PANELS - 1).astype(int)
        return panels, places - panels

    def covers(self, values: Array) -> Array:
        panels, shares = self._locate(values)
        return self._is_accurate[panels] & (shares >= 0) & (shares <= 1)

    def __call__(self, values: Array) -> Trajectories:
        panels, shares = self._locate(values)
        weights = np.zeros((len(values), SYSTEMS))
        own = chebyshev.basis(shares, _NODES) @ chebyshev.to_coefficients(_NODES)
        np.put_along_axis(weights, self._members[panels], own, axis=1)
        return self._solution.combined(weights)
