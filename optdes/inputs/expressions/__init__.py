"""One small language for terms, means, constraints, limits and targets. It never runs code."""

from optdes.inputs.expressions.dual import differentiate, value_and_slopes
from optdes.inputs.expressions.expression import Expression
from optdes.inputs.expressions.syntax import literal, parse, quote, with_powers

__all__ = [
    "Expression",
    "differentiate",
    "literal",
    "parse",
    "quote",
    "value_and_slopes",
    "with_powers",
]
