"""Functions of the parameters that are to be estimated or tested."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.readings import KINDS, Reading
from optdes.criteria import ReadTarget
from optdes.errors import OptdesError, listing
from optdes.inputs.expressions import Dual, Expression, differentiate, parse
from optdes.models import Regression
from optdes.models.names import position, positions, term_positions


class Estimands:
    """Functions of the parameters, with their gradients as the columns of K."""

    def __init__(
        self,
        wanted: Sequence[ReadTarget],
        names: Sequence[str],
        regression: Regression | None = None,
    ) -> None:
        """The `names` start a guess. With the `regression`, a target may be read off its mean."""
        self._names, self._regression = list(names), regression
        self._coefficients = len(names if regression is None else regression.names)
        self._readings: dict[str, Reading] = {}
        self._symbols = [name.replace("`", "") for name in names]  # as an expression can hold them
        self.labels: list[str] = []
        self._parts: list[Array | Expression] = []
        for entry in wanted:
            if isinstance(entry, str):
                self._add_text(entry.strip())
            else:
                vector = self._vector(entry)
                self.labels.append("(" + ", ".join(f"{value:g}" for value in vector) + ")")
                self._parts.append(vector)

    def _vector(self, entry: tuple[float, ...] | Mapping[str, float]) -> Array:
        if isinstance(entry, Mapping):
            vector = np.zeros(len(self._names))
            vector[positions(entry, self._names, "parameter")] = list(entry.values())
            return vector
        if len(entry) != self._coefficients:
            raise OptdesError(
                f"The vector {list(entry)} needs one coefficient for each of "
                f"{listing(self._names[: self._coefficients], 100)}."
            )
        return np.pad(entry, (0, len(self._names) - len(entry)))

    def _add_text(self, text: str) -> None:
        try:
            found = term_positions(text, self._names)
        except OptdesError:
            source = self._quoted(text)
            if re.search(r"[=<>]", re.sub(r"`[^`]*`|\(.*\)|\[.*\]", "", source)):
                raise OptdesError(
                    f"Name a quantity, not '{text[:200]}'; for x = 0.5 write 'x - 0.5'. For a "
                    "one-sided test, also set `alternative` to less or greater."
                ) from None
            if "`" not in source and re.search(r"[\[:]", text):
                raise
            self._parts.append(self._expression(source))
            self.labels.append(text)
        else:
            self._parts += list(np.eye(len(self._names))[found])
            self.labels += [self._names[j] for j in found]

    def _expression(self, source: str) -> Expression:
        """With a name in place of each quantity that is read off the mean."""
        regression, readings = self._regression, self._readings
        symbols = self._symbols[: self._coefficients]

        class Named(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                if regression is None or getattr(node.func, "id", None) not in KINDS:
                    return self.generic_visit(node)
                name = ast.unparse(node)
                readings[name] = readings.get(name) or Reading(node, regression, symbols)
                return ast.Name(name)

        tree = Named().visit(parse(source))
        is_plain = not readings.keys() & {getattr(node, "id", "") for node in ast.walk(tree)}
        expression = Expression(source if is_plain else tree)
        return expression.check([*self._symbols, *readings], {}, "parameter")

    @property
    def error(self) -> float:
        """The relative error in the slopes of whatever is read off the mean."""
        return max((reading.error for reading in self._readings.values()), default=0.0)

    @property
    def has_readings(self) -> bool:
        return bool(self._readings)

    def _read(self, thetas: Array) -> dict[str, Any]:
        found = {name: reading(thetas).T for name, reading in self._readings.items()}
        return {name: Dual(x[0], dict(zip(self._symbols, x[1:]))) for name, x in found.items()}

    def _quoted(self, text: str) -> str:
        """With backticks round names such as lot[T.B] or I(x ** 2), which are not syntax."""
        odd = sorted((name for name in self._names if not name.isidentifier()), key=len)[::-1]
        spaced = ["(" + r"\s*".join(map(re.escape, name.replace(" ", ""))) + ")" for name in odd]
        pattern = r"`([^`]*)`|(?<![\w\]])(?:" + "|".join([*spaced, "(?!)"]) + r")(?!\w)"

        def quoted(match: re.Match[str]) -> str:
            if match[1] is not None:
                return f"`{self._symbols[position(match[1], self._names)]}`"
            return f"`{self._symbols[self._names.index(odd[(match.lastindex or 0) - 2])]}`"

        return re.sub(pattern, quoted, text)

    @property
    def may_have_kinks(self) -> bool:
        expressions = [part for part in self._parts if isinstance(part, Expression)]
        return any(part.corners or part.has_root for part in expressions)

    @property
    def is_linear(self) -> bool:
        if not any(isinstance(part, Expression) for part in self._parts):
            return True
        if self.may_have_kinks or self._readings:
            return False
        first, second = self(np.random.default_rng(0).random((2, len(self._names))))[1]
        return np.array_equal(first, second)

    def crosses_a_kink(self, beta: Array, others: Array) -> Array:
        """Functions x `others`: whether a kink or jump parts it from `beta`."""
        betas = np.vstack([beta, others])
        at, gradients = dict(zip(self._symbols, betas.T)), self(betas)[1]
        at |= {name: found.value for name, found in self._read(betas).items()}
        crossed = np.zeros((len(self._parts), len(betas)), dtype=bool)
        for j, part in enumerate(self._parts):
            if not isinstance(part, Expression):
                continue
            for corner in part.corners:
                sides = np.broadcast_to(np.sign(corner(at)), len(betas))
                crossed[j] |= sides != sides[0]
            if part.has_root:  # in sqrt(d**2) the argument keeps its sign, but the slope turns
                slopes = gradients[:, :, j] * others.std(axis=0)
                crossed[j] |= ~(slopes @ slopes[0] > 0)
        return crossed[:, 1:]

    def __call__(self, thetas: Array) -> tuple[Array, Array]:
        """The values (guesses x s) and K (guesses x p x s), from each guess's coefficients."""
        betas = thetas[:, : len(self._names)]
        values = np.empty((len(betas), len(self._parts)))
        gradients = np.empty((*betas.shape, len(self._parts)))
        at, read = dict(zip(self._symbols, betas.T)), self._read(thetas)
        for j, part in enumerate(self._parts):
            if isinstance(part, Expression):
                values[:, j], gradients[:, :, j] = differentiate(
                    lambda own, part=part: part(read | own),  # type: ignore[misc]
                    at,
                    (len(betas),),
                )
            else:
                values[:, j], gradients[:, :, j] = betas @ part, part
        return values, gradients

    def checked(self, thetas: Array) -> tuple[Array, Array]:
        values, gradients = self(thetas)
        usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
        for node, j in np.argwhere(~usable)[:1]:
            for reading in self._readings.values():
                fault = reading.fault(thetas[node])
                if fault is not None:
                    raise OptdesError(fault)
            guess = listing(f"{name} = {value:g}" for name, value in zip(self._names, thetas[node]))
            raise OptdesError(
                f"The target '{self.labels[j]}' is undefined, or does not depend on the "
                f"parameters, at {guess}. Change the target or the guess."
            )
        return values, gradients
