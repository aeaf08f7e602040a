"""Constraints as logic over smooth comparisons, read from text or traced from a callable."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optdes.common.arrays import Array, Columns
from optdes.errors import OptdesError
from optdes.inputs.expressions import Expression, parse
from optdes.inputs.expressions.syntax import memberships
from optdes.models.callables import call_user
from optdes.regions.counts import spelled_out


@dataclass(frozen=True)
class Comparison:
    """Holds where `margin` is <= 0, < 0 or == 0. A "?" margin is only 0 or 1, with no slope."""

    margin: Any
    relation: str


@dataclass(frozen=True)
class Logic:
    """All of `parts`, or with `either` any one of them."""

    parts: tuple["Condition", ...]
    either: bool


Condition = Comparison | Logic

_RELATIONS: dict[Any, tuple[str, bool]] = {  # the relation, and whether the sides swap
    ast.LtE: ("<=", False),
    ast.Lt: ("<", False),
    ast.GtE: ("<=", True),
    ast.Gt: ("<", True),
    ast.Eq: ("==", False),
    np.less_equal: ("<=", False),
    np.less: ("<", False),
    np.greater_equal: ("<=", True),
    np.greater: ("<", True),
    np.equal: ("==", False),
}


def comparisons(condition: Condition) -> list[Comparison]:
    if isinstance(condition, Comparison):
        return [condition]
    return [leaf for part in condition.parts for leaf in comparisons(part)]


def _negated(condition: Condition, minus: Callable[[Any], Any], flip: Any) -> Condition:
    """De Morgan's laws; `minus` negates a margin and `flip` makes it 1 where it is 0."""
    if isinstance(condition, Logic):
        parts = tuple(_negated(part, minus, flip) for part in condition.parts)
        return Logic(parts, not condition.either)
    if condition.relation in ("==", "?"):
        return Comparison(flip(condition.margin), "?")
    return Comparison(minus(condition.margin), "<" if condition.relation == "<=" else "<=")


def read(text: str) -> Condition:
    """The condition that `text` states, each margin an Expression."""

    def wrapped(op: ast.unaryop) -> Callable[[Expression], Expression]:
        return lambda margin: Expression(ast.UnaryOp(op, margin.tree))

    def visit(node: ast.expr) -> Condition:
        match node:
            case ast.BoolOp(op, values):
                return Logic(tuple(map(visit, values)), isinstance(op, ast.Or))
            case ast.UnaryOp(ast.Not(), operand):
                return _negated(visit(operand), wrapped(ast.USub()), wrapped(ast.Not()))
            case ast.Compare(left, [op], [right]):
                listed = memberships(left, op, right)
                if listed is not None:
                    return visit(listed)
                words = any(isinstance(getattr(side, "value", 0), str) for side in (left, right))
                if words or type(op) not in _RELATIONS:
                    return Comparison(Expression(ast.UnaryOp(ast.Not(), node)), "?")
                relation, swap = _RELATIONS[type(op)]
                small, large = (right, left) if swap else (left, right)
                return Comparison(Expression(ast.BinOp(small, ast.Sub(), large)), relation)
            case ast.Compare(left, ops, rights):
                pairs = zip([left, *rights], ops, rights)
                return Logic(tuple(visit(ast.Compare(a, [op], [b])) for a, op, b in pairs), False)
        raise OptdesError(f"The constraint '{text}' needs a comparison: <=, >= or ==.")

    return visit(spelled_out(parse(text)))


class _Traced(np.ndarray[Any, Any]):
    """An array whose comparisons remember by how much they hold, which gives them a slope."""

    condition: Condition | None = None

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        plain = [np.asarray(x) if isinstance(x, _Traced) else x for x in inputs]
        options.pop("out", None)  # an in-place operator rebinds its name to the result
        result = getattr(ufunc, method)(*plain, **options)
        if not isinstance(result, np.ndarray):
            return result
        traced = result.view(_Traced)
        if method == "__call__" and result.dtype == bool and result.ndim == 1:
            if ufunc in _RELATIONS and all(np.asarray(x).dtype.kind in "fiu" for x in plain):
                relation, swap = _RELATIONS[ufunc]
                traced.condition = Comparison((plain[0] - plain[1]) * (-1 if swap else 1), relation)
            elif ufunc in (np.bitwise_and, np.logical_and, np.bitwise_or, np.logical_or):
                parts = tuple(_condition(x, len(result)) for x in inputs)
                traced.condition = Logic(parts, ufunc in (np.bitwise_or, np.logical_or))
            elif ufunc in (np.invert, np.logical_not):
                inner = _condition(inputs[0], len(result))
                traced.condition = _negated(inner, np.negative, lambda m: 1.0 * (m == 0))
        return traced

    def __setitem__(self, index: Any, value: Any) -> None:
        self.condition = None
        super().__setitem__(index, value)


def _condition(result: Any, count: int) -> Condition:
    known = getattr(result, "condition", None)
    return known or Comparison(
        np.broadcast_to(1.0 * np.logical_not(np.asarray(result)), count), "?"
    )


def trace(function: Callable[..., Any], columns: Columns, count: int) -> Condition:
    """The condition that a callable tests, each margin an array over the settings."""
    traced = {name: column.view(_Traced) for name, column in columns.items()}
    result = call_user(function, "constraint", traced)
    answer: Array = np.asarray(result)
    if answer.dtype != bool or answer.shape != (count,):
        raise OptdesError(
            "A constraint callable must return True or False for each setting. Write the "
            "comparison out, as in lambda x: x['a']**2 + x['b']**2 <= 1."
        )
    return _condition(result, count)
