"""Wilkinson's grammar, as formulaic has it, with the order of terms that users expect."""

import keyword
import re
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from optdes.inputs.expressions import as_python

_SPECIAL = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|\bas\.(factor)\b""")


class _Operators(DefaultOperatorResolver):  # type: ignore[misc]
    """`*` and `**` give main effects first, then pairs, and so on. Other terms stay as written."""

    @property
    def operators(self) -> list[Any]:
        return [_by_degree(op) if op.symbol in ("*", "**") else op for op in super().operators]


def _by_degree(operator: Any) -> Any:
    def expand(left: Any, right: Any) -> Any:
        return OrderedSet(sorted(operator.to_terms(left, right), key=lambda term: term.degree))

    rules = {"precedence": operator.precedence, "associativity": operator.associativity}
    return Operator(operator.symbol, arity=2, to_terms=expand, **rules)


class Grammar:
    """One formula for formulaic, in which plain words stand in for names in backticks.

    Left to itself, formulaic makes up such words with numpy's global random generator.
    """

    def __init__(self, text: str) -> None:
        self._parser = DefaultFormulaParser(operator_resolver=_Operators())
        self._stand_ins: dict[str, str] = {}
        self._source = _SPECIAL.sub(self._plain, as_python(text))

    def _plain(self, match: re.Match[str]) -> str:
        name, r_function = match.groups()
        if name is None:
            return r_function or match[0]
        if name.isidentifier() and not keyword.iskeyword(name):
            return match[0]
        return f" {self._stand_ins.setdefault(match[0], f'_quoted{len(self._stand_ins)}_')} "

    def tree(self) -> Any:
        return self._parser.get_ast(self._source)

    def terms(self) -> Any:
        return self._parser.get_terms(self._source)

    def restored(self, text: str) -> str:
        """A part of the formula, or a message about one, with the user's names again."""
        for name, stand_in in self._stand_ins.items():
            text = text.replace(stand_in, name)
        return text
