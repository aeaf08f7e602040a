"""One small language for terms, means, constraints, limits and targets. It never runs code."""

from optdes.inputs.expressions.dual import Dual, differentiate, value_and_slopes
from optdes.inputs.expressions.expression import Expression
from optdes.inputs.expressions.syntax import as_python, literal, parse, quote

__all__ = [
    "Dual",
    "Expression",
    "as_python",
    "differentiate",
    "literal",
    "parse",
    "quote",
    "value_and_slopes",
]
