"""Functions of the parameters that are to be estimated or tested."""

import re
from collections.abc import Sequence

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError, listing
from optdes.inputs.expressions import Expression, differentiate
from optdes.models.names import term_positions


class Estimands:
    """Functions of the parameters, with their gradients as the columns of K."""

    def __init__(self, wanted: Sequence[str | tuple[float, ...]], names: Sequence[str]) -> None:
        self._names = list(names)
        self.labels: list[str] = []
        self._parts: list[Array | Expression] = []
        for entry in wanted:
            if isinstance(entry, str):
                self._add_text(entry.strip())
            elif len(entry) != len(names):
                raise OptdesError(
                    f"The vector {list(entry)} needs one coefficient for each of "
                    f"{listing(names, 100)}."
                )
            else:
                self.labels.append("(" + ", ".join(f"{value:g}" for value in entry) + ")")
                self._parts.append(np.array(entry))

    def _add_text(self, text: str) -> None:
        if re.search(r"[=<>]", re.sub(r"\(.*\)|\[.*\]|`.*`", "", text)):
            raise OptdesError(f"Name a quantity, not '{text[:200]}'; for x = 0.5 write 'x - 0.5'.")
        try:
            positions = term_positions(text, self._names)
        except OptdesError:
            # Names such as lot[T.B] or I(x ** 2) are not syntax, so they are quoted first.
            odd = sorted((n for n in self._names if not n.isidentifier()), key=len, reverse=True)
            source = text
            if odd:
                spaced = [r"\s*".join(map(re.escape, name.replace(" ", ""))) for name in odd]
                pattern = (
                    r"`[^`]*`|(?<![\w\]])(?:" + "|".join(f"({s})" for s in spaced) + r")(?!\w)"
                )
                source = re.sub(
                    pattern, lambda m: f"`{odd[m.lastindex - 1]}`" if m.lastindex else m[0], text
                )
            if source == text and re.search(r"[\[:]", text):
                raise
            self._parts.append(Expression(source).check(self._names, {}, "parameter"))
            self.labels.append(text)
        else:
            self._parts += list(np.eye(len(self._names))[positions])
            self.labels += [self._names[j] for j in positions]

    @property
    def is_linear(self) -> bool:
        first, second = self(np.random.default_rng(0).random((2, len(self._names))))[1]
        return np.array_equal(first, second)

    def __call__(self, betas: Array) -> tuple[Array, Array]:
        """The values (guesses x s) and K (guesses x p x s)."""
        values = np.empty((len(betas), len(self._parts)))
        gradients = np.empty((*betas.shape, len(self._parts)))
        for j, part in enumerate(self._parts):
            if isinstance(part, Expression):
                at = dict(zip(self._names, betas.T))
                values[:, j], gradients[:, :, j] = differentiate(part, at, (len(betas),))
            else:
                values[:, j], gradients[:, :, j] = betas @ part, part
        return values, gradients

    def checked(self, betas: Array) -> tuple[Array, Array]:
        values, gradients = self(betas)
        usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
        for node, j in np.argwhere(~usable)[:1]:
            guess = listing(f"{name} = {value:g}" for name, value in zip(self._names, betas[node]))
            raise OptdesError(
                f"The target '{self.labels[j]}' is undefined, or does not depend on the "
                f"parameters, at {guess}. Change the target or the guess."
            )
        return values, gradients
