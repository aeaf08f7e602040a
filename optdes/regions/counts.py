"""Counts of comparisons, as in (a > 0) + (b > 0) <= 1, spelled out with `and` and `or`.

A count is a staircase, with no slope for a search or a proof to follow. Its comparisons have one.
"""

import ast
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

_MOST_COMPARISONS = 60  # in a spelling; a longer one would be slower than the staircase
_TESTS: dict[type, Callable[[Any, Any], bool]] = {
    ast.LtE: operator.le,
    ast.Lt: operator.lt,
    ast.GtE: operator.ge,
    ast.Gt: operator.gt,
    ast.Eq: operator.eq,
}
_OPPOSITES = {ast.LtE: ast.Gt, ast.Lt: ast.GtE, ast.GtE: ast.Lt, ast.Gt: ast.LtE}


def spelled_out(node: ast.expr) -> ast.expr:
    """The same condition, without the counts that are short enough to spell."""
    match node:
        case ast.BoolOp(op, values):
            return ast.BoolOp(op, [spelled_out(value) for value in values])
        case ast.UnaryOp(ast.Not(), operand):
            return ast.UnaryOp(ast.Not(), spelled_out(operand))
        case ast.Compare(left, [op], [ast.Constant(int() | float() as number)]) if (
            type(op) in _TESTS
        ):
            return _counted(left, lambda count: _TESTS[type(op)](count, number)) or node
        case ast.Compare(ast.Constant(int() | float() as number), [op], [right]) if (
            type(op) in _TESTS
        ):
            return _counted(right, lambda count: _TESTS[type(op)](number, count)) or node
    return node


def _counted(total: ast.expr, is_allowed: Callable[[int], bool]) -> ast.expr | None:
    terms = _inequalities(total)
    if not terms:
        return None
    allowed = [count for count in range(len(terms) + 1) if is_allowed(count)]
    if not 0 < len(allowed) <= len(terms):
        return None
    opposites = [ast.Compare(t.left, [_OPPOSITES[type(t.ops[0])]()], t.comparators) for t in terms]
    # At least k of n hold if, of any n - k + 1, one does.
    sides = [(terms, len(terms) - allowed[0] + 1), (opposites, allowed[-1] + 1)]
    if sum(math.comb(len(terms), size) * size for _, size in sides) > _MOST_COMPARISONS:
        return None
    clauses = [some for side, size in sides for some in itertools.combinations(side, size)]
    return _joined(ast.And(), [_joined(ast.Or(), list(clause)) for clause in clauses])


def _inequalities(total: ast.expr) -> list[ast.Compare]:
    """The terms of a sum of inequalities; none for any other expression."""
    match total:
        case ast.BinOp(left, ast.Add(), right):
            first, second = _inequalities(left), _inequalities(right)
            return first + second if first and second else []
        case ast.Compare(_, [op], _) if type(op) in _OPPOSITES and _is_polynomial(total):
            return [total]
    return []


def _is_polynomial(node: ast.expr) -> bool:
    """Where a side is undefined, an inequality and its opposite would both fail."""
    for part in ast.walk(node):
        match part:
            case ast.BinOp(_, ast.Pow() | ast.Div(), ast.Constant(int() as number)) if number > 0:
                continue
            case ast.BinOp(_, ast.Pow() | ast.Div(), _) | ast.Call():
                return False
    return True


def _joined(op: ast.boolop, parts: list[ast.expr]) -> ast.expr:
    return ast.BoolOp(op, parts) if len(parts) > 1 else parts[0]
