"""Functions of the parameters that are to be estimated or tested."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from optdes.common.arrays import Array
from optdes.criteria import ReadTarget
from optdes.errors import OptdesError, listing
from optdes.inputs.expressions import Expression, differentiate
from optdes.models import Regression
from optdes.models.names import position, positions, term_positions


class Estimands:
    """Functions of the parameters, with their gradients as the columns of K."""

    def __init__(self, wanted: Sequence[ReadTarget], names: Sequence[str]) -> None:
        self._names = list(names)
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
        if len(entry) != len(self._names):
            raise OptdesError(
                f"The vector {list(entry)} needs one coefficient for each of "
                f"{listing(self._names, 100)}."
            )
        return np.array(entry)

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
            self._parts.append(Expression(source).check(self._symbols, {}, "parameter"))
            self.labels.append(text)
        else:
            self._parts += list(np.eye(len(self._names))[found])
            self.labels += [self._names[j] for j in found]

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
        if self.may_have_kinks:
            return False
        first, second = self(np.random.default_rng(0).random((2, len(self._names))))[1]
        return np.array_equal(first, second)

    def crosses_a_kink(self, beta: Array, others: Array) -> Array:
        """Functions x `others`: whether a kink or jump parts it from `beta`."""
        betas = np.vstack([beta, others])
        at, gradients = dict(zip(self._symbols, betas.T)), self(betas)[1]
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
        for j, part in enumerate(self._parts):
            if isinstance(part, Expression):
                at = dict(zip(self._symbols, betas.T))
                values[:, j], gradients[:, :, j] = differentiate(part, at, (len(betas),))
            else:
                values[:, j], gradients[:, :, j] = betas @ part, part
        return values, gradients

    def checked(self, thetas: Array) -> tuple[Array, Array]:
        values, gradients = self(thetas)
        usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
        for node, j in np.argwhere(~usable)[:1]:
            guess = listing(f"{name} = {value:g}" for name, value in zip(self._names, thetas[node]))
            raise OptdesError(
                f"The target '{self.labels[j]}' is undefined, or does not depend on the "
                f"parameters, at {guess}. Change the target or the guess."
            )
        return values, gradients


def refuse_variances(wanted: Sequence[ReadTarget], regression: Regression) -> None:
    """Such a name would otherwise be called unknown, though priors take it."""
    texts = [entry for entry in wanted if isinstance(entry, str)]
    for name in [v.name for v in regression.variances if v.name not in regression.names]:
        if any(text.strip(" `") == name for text in texts):
            raise OptdesError(
                f"{name} describes the model's variability. A prior or a maximin range may name "
                "it, but only coefficients can be a target or be tested. Those are "
                f"{listing(regression.names)}."
            )
