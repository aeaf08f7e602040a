"""A batch of systems from one event to the next, by LSODA (Hindmarsh and Petzold).

LSODA detects stiffness by itself. Each system's time is scaled to run from 0 to 1, so that all
share their steps. Its `odeint` interface is used, since scipy's `LSODA` class leaks memory in
version 1.17 and takes no banded Jacobian in 1.15. That gives the solution only at times named
beforehand, so those are Chebyshev points on panels that each span a few steps.
"""

import threading
import warnings
from dataclasses import dataclass

import numpy as np

from optdes.common import chebyshev
from optdes.common.arrays import Array
from optdes.models.dynamics.rates import Rates

NODES = 13  # as many as the coefficients of LSODA's highest order
# Across the second number of steps, a polynomial of that degree errs less than the steps do.
_STEPS_PER_PANEL, _MOST_STEPS_PER_PANEL = 6, 14
_FIRST_STEP = 1e-12  # LSODA's own choice would depend on the panels
_FORCED_STEP = 1 / 256  # where the rates depend on time, lest the solver step over a short pulse
_MOST_CALLS = 100_000  # of the rates; they take a few seconds
_STALL_CALLS, _STALL = 200, 1e-10  # a solver that gains a smaller share in so many has met a pole
_SHORT_OF_FAILURE = 0.999  # of the time at which a system failed; up to there it can be solved
# A trial step may overshoot to where a rate is undefined. The penalty then makes LSODA try a
# shorter step, but only so many calls in a row.
_PENALTY, _MOST_UNDEFINED = 1e100, 8
_STAY_STIFF = 1e100
_ONE_AT_A_TIME = threading.Lock()  # before scipy 1.17, LSODA keeps its state in globals


class TooManyStepsError(Exception):
    """The system in this `place` holds the solver back at this `time`."""

    def __init__(self, place: int, time: float) -> None:
        super().__init__(place, time)
        self.place, self.time = place, time


class _BreakdownError(Exception):
    def __init__(self, failed: Array, share: float) -> None:
        super().__init__(failed, share)
        self.failed, self.share = failed, share


@dataclass(frozen=True)
class Stretch:
    """The solution between two events.

    Attributes:
        lengths: Of time, for each system. It is shorter than was asked where one has failed.
        edges: Those of the panels, from 0 to 1.
        values: The unknowns, as panels x `NODES` x systems x (1 + parameters) x states.
        end: The unknowns at the end.
    """

    lengths: Array
    edges: Array
    values: Array
    end: Array


@dataclass
class Integration:
    """The `rates` from the times `starts` on, with an absolute tolerance for each unknown."""

    rates: Rates
    unknowns: Array
    starts: Array
    lengths: Array
    relative: float
    absolute: Array
    is_forced: bool

    def run(self, edges: Array | None) -> Stretch:
        """The `edges` of a like batch usually spare it the pass that finds where the steps lie."""
        while True:
            try:
                return self._on_fine_panels(np.array([0.0, 1.0]) if edges is None else edges)
            except _BreakdownError as breakdown:
                # Times before the failure may be all that the region's constraints allow.
                share = _SHORT_OF_FAILURE * breakdown.share
                self.lengths = self.lengths * np.where(breakdown.failed, share, 1.0)

    def _on_fine_panels(self, edges: Array) -> Stretch:
        stretch = self._solve(edges)
        steps = np.unique(self._calls)
        if np.histogram(steps, edges)[0].max() <= _MOST_STEPS_PER_PANEL:
            return stretch
        return self._solve(np.union1d(steps[::_STEPS_PER_PANEL], [0.0, 1.0]))

    def _solve(self, edges: Array) -> Stretch:
        from scipy.integrate import ODEintWarning, odeint

        self._calls: list[float] = []  # the share of the way at each
        shape, self._undefined = self.unknowns.shape, 0
        if not self.lengths.any():
            values = np.broadcast_to(self.unknowns, (1, NODES, *shape))
            return Stretch(self.lengths, np.array([0.0, 1.0]), values, self.unknowns)
        self._factors = self.lengths[:, None, None]
        self._idle = np.flatnonzero(self.lengths == 0)
        nodes = chebyshev.nodes(edges[:-1], edges[1:], NODES)
        with _ONE_AT_A_TIME, warnings.catch_warnings():
            warnings.simplefilter("ignore", ODEintWarning)  # the report is read below
            found, report = odeint(
                self._rates,
                self.unknowns.ravel(),
                np.maximum.accumulate(np.r_[0.0, nodes.ravel(), 1.0]),
                Dfun=self._banded_jacobian,
                ml=shape[1] * shape[2] - 1,
                mu=shape[2],
                rtol=self.relative,
                atol=self.absolute.ravel(),
                tcrit=[1.0],
                h0=_FIRST_STEP,
                hmax=_FORCED_STEP if self.is_forced else 0.0,
                mxstep=_MOST_CALLS,
                full_output=True,
            )
        if "successful" not in report["message"]:
            raise self._stall(self._calls[-1])
        values = found[1:-1].reshape(*nodes.shape, *shape)
        return Stretch(self.lengths, edges, values, found[-1].reshape(shape))

    def _rates(self, flat: Array, share: float) -> Array:
        calls, unknowns = self._calls, flat.reshape(self.unknowns.shape)
        calls.append(share)
        rates = self.rates(unknowns, self.starts + share * self.lengths) * self._factors
        if len(self._idle):
            rates[self._idle] = 0.0
        self._undefined = 0 if np.isfinite(rates.sum()) else self._undefined + 1
        if self._undefined:
            is_undefined = ~(np.abs(rates) < _PENALTY)
            if self._undefined > _MOST_UNDEFINED:
                earlier = max((x for x in calls if x < share), default=0.0)
                raise _BreakdownError(is_undefined.any(axis=(1, 2)), earlier)
            rates[is_undefined] = _PENALTY
        self._last = unknowns, rates
        if len(calls) % _STALL_CALLS == 0 and np.ptp(calls[-_STALL_CALLS:]) <= _STALL * share:
            raise self._stall(share)
        if len(calls) > _MOST_CALLS:
            place = self._fastest()
            raise TooManyStepsError(place, self.starts[place] + share * self.lengths[place])
        return rates.ravel()

    def _stall(self, share: float) -> _BreakdownError:
        return _BreakdownError(np.arange(len(self.lengths)) == self._fastest(), share)

    def _fastest(self) -> int:
        """The system whose unknowns change most, against their tolerances."""
        unknowns, rates = self._last
        speeds = np.abs(rates) / (self.relative * np.abs(unknowns) + self.absolute)
        return int(np.where(self.lengths > 0, speeds.max(axis=(1, 2)), -1).argmax())

    def _banded_jacobian(self, flat: Array, share: float) -> Array:
        """Each system is a block of its own, with nothing above the states' own band."""
        unknowns = flat.reshape(self.unknowns.shape)
        blocks = self.rates.jacobian(unknowns, self.starts + share * self.lengths) * self._factors
        size, above = blocks.shape[1], self.unknowns.shape[2]
        rows, columns = np.tril_indices(size, above)
        bands = np.zeros((size + above, len(blocks), size))
        bands[above + rows - columns, :, columns] = blocks[:, rows, columns].T
        # LSODA takes a banded matrix's norm from the wrong rows, and so keeps leaving its stiff
        # method too early. This corner lies outside the matrix, and only that norm reads it.
        bands[0, 0, 0] = _STAY_STIFF
        return bands.reshape(len(bands), -1)
