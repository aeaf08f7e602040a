"""A certificate's sensitivity over single settings, as something to bound."""

from typing import Self

import numpy as np

from optdes.common.arrays import EPS, Array
from optdes.enclosures import arithmetic
from optdes.enclosures.enclosure import Enclosure, basis_of
from optdes.enclosures.program import Outcome, Program, columns_on
from optdes.engine.objective import Certificate
from optdes.engine.proof.boxes import Boxes, Frame
from optdes.engine.proof.recording import OUTPUTS
from optdes.engine.search.induced import InducedSpace
from optdes.engine.search.space import Space

Shape = tuple[int, int, int]  # settings, guesses and boxes

# The work of a batch, in numbers computed, as fitted to timings: each is about 2.5 ns.
_STEP_OVERHEAD, _OTHER_STEPS = 60_000, 20
_NUMBERS_PER_STEP, _NUMBERS_TO_JUDGE, _SCALARS = 2.5, 12, 25


class SettingLandscape:
    """λ‖U'f‖² summed over the guesses, less what the limits charge."""

    _passes = 0.7  # the steps that each entry of U'f is worth

    def __init__(self, space: InducedSpace, certificate: Certificate, program: Program) -> None:
        self._space, self._certificate, self.program = space, certificate, program
        self._whole: Space = space
        self.others: list[SettingLandscape] = []
        self.frame, self._places = self._layout()
        compiled, transform, directions = space.compiled, space.transform, certificate.directions
        count, nuisance = len(compiled.regression.names), compiled.grouping.nuisance
        used = np.append(compiled.columns, count + np.arange(nuisance))
        # The whitening and the directions are applied as one matrix, which rounding puts in doubt.
        shape = len(directions), directions.shape[2], count + nuisance
        self._matrix, self._doubt = np.zeros(shape), np.zeros(shape)
        self._matrix[:, :, used] = (transform @ directions).mT
        self._doubt[:, :, used] = (np.abs(transform) @ np.abs(directions)).mT
        self._doubt *= 2 * directions.shape[1] * EPS
        if compiled.regression.responses:  # their rows lie end to end, and are yet to be whitened
            across = compiled.regression.errors.whitener(space.thetas)
            error = across.shape[1] * EPS * np.linalg.cond(across)[:, None, None] ** 2
            doubt = self._doubt + error * np.abs(self._matrix)
            self._matrix = np.array(list(map(np.kron, across, self._matrix)))
            self._doubt = np.array(list(map(np.kron, np.abs(across) + error, doubt)))

    def _layout(self) -> tuple[Frame, Array]:
        """The coordinates, and which of them each factor of each setting is."""
        factors = self._space.compiled.by_setting.domain.factors
        return Frame(list(factors)), np.arange(len(factors))[None]

    @property
    def work(self) -> tuple[float, float]:
        (guesses, rank, terms), (steps, by_guess) = self._matrix.shape, self.program.steps
        settings, size = len(self._places), self.frame.size
        stages = 1 + bool(len(self.program.required))  # a boundary about doubles the judging
        numbers = _NUMBERS_PER_STEP * (_SCALARS + 2 * size + len(basis_of(size).first))
        passes = steps + terms / 2 + (guesses - 1) * by_guess + guesses * (2 + rank * self._passes)
        passes += sum(len(x._matrix) * (2 + rank * self._passes) for x in self.others)
        judging = _NUMBERS_TO_JUDGE * (size + 2) ** 2 * stages
        fixed = _STEP_OVERHEAD * (steps + _OTHER_STEPS * stages * settings)
        return fixed, numbers * passes * settings + judging

    def start(self) -> Boxes:
        return self.frame.whole(np.repeat(self.program.required[:, None], len(self._places), 1))

    def enclose(self, boxes: Boxes) -> tuple[Enclosure, Outcome, Array]:
        basis, moving, columns = columns_on(boxes.low, boxes.high, self._places)
        outcome = self.program.run(basis, columns, boxes.assumed)
        value = Enclosure.constant(basis, self._certificate.base)
        for place, share in enumerate([self, *self.others]):
            own = outcome.values[OUTPUTS * place : OUTPUTS * (place + 1)]
            value = arithmetic.add(share._share(own, len(boxes)), value)
        return value, outcome, moving

    def _share(self, outputs: list[Enclosure], boxes: int) -> Enclosure:
        """This model's part of the sensitivity, from its own outputs of the program."""
        shape = len(self._places), len(self._matrix), boxes
        row, *others = (
            _own_guesses(x, shape[1], vectors=int(j == 0)) for j, x in enumerate(outputs)
        )
        projected = arithmetic.transform(self._matrix, row, self._doubt)
        return self._total(spread(projected, shape, vectors=1), others, shape)

    def beside(
        self, others: list["SettingLandscape"], whole: Space, certificate: Certificate
    ) -> Self:
        """The sum with the other members' landscapes, which is that of the `whole` space."""
        self.others, self._whole, self._certificate = others, whole, certificate
        return self

    def _total(self, projected: Enclosure, others: list[Enclosure], shape: Shape) -> Enclosure:
        """From U'f and the program's other outputs."""
        _, weight, charge, _ = others
        gain = arithmetic.total(arithmetic.multiply(arithmetic.squared_norm(projected), weight))
        if len(self._certificate.multipliers):
            gain = arithmetic.subtract(gain, arithmetic.entry(spread(charge, (1, 1, shape[2]))))
        return arithmetic.entry(gain)

    def probe(self, points: Array, move: bool) -> tuple[Array, Array]:
        domain, points = self._space.domain, self._points(points.T)
        if move and domain.has_intervals:
            points, inside = domain.pull(points, domain.width)
        else:
            inside = domain.contains(points)
        points = points[inside]
        return points, self._whole.sensitivity(self._certificate, points, strict=False)

    def _points(self, coordinates: Array) -> Array:
        """As the domain has them."""
        return coordinates


def _own_guesses(a: Enclosure, count: int, vectors: int) -> Enclosure:
    """Without those that a member repeats only because another has more."""

    def first(x: Array, kept: int) -> Array:
        axis = x.ndim - kept - vectors - 1
        return x if axis < 0 or x.shape[axis] <= count else x.take(range(count), axis)

    return arithmetic.rearranged(a, first)


def spread(a: Enclosure, shape: Shape, vectors: int = 0) -> Enclosure:
    """With an entry for each setting, guess and box; `vectors` is 1 for a vector at each."""

    def broadcast(x: Array, kept: int) -> Array:
        return np.broadcast_to(x, (*shape[:2], *x.shape[x.ndim - kept - vectors : -1], shape[2]))

    return arithmetic.rearranged(a, broadcast)
