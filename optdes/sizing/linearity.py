"""Whether a tested function is nearly linear over the range in which its estimate will fall.

A Wald test's power takes that for granted. It is checked on normal draws of the estimates.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.errors import OptdesError
from optdes.sizing.wald import WaldTest

_GUESSES, _DRAWS = 32, 256  # at each of those; together they know a chance to within 0.006
_WITHIN_REACH = 0.01  # the chance of an estimate beyond a kink, and so the most that a power is off
_MISLEADING = 0.05  # a power that is off by more deserves a warning


def check_kinks(wald: WaldTest, layout: Layout) -> None:
    """Refuse a function with a kink within reach of the estimate."""
    estimands = wald.hypothesis.estimands
    if not estimands.may_have_kinks:
        return
    thetas, masses = wald.problem.compiled.scenario.rule()
    crossed = [
        estimands.crosses_a_kink(beta, beta + draws @ root.T).mean(axis=1)
        for beta, root, draws in _estimates(wald, layout, thetas, masses)
    ]
    chances = np.mean(crossed, axis=0)
    if chances.max() > _WITHIN_REACH:
        raise OptdesError(
            f"'{estimands.labels[chances.argmax()]}' has a kink or a jump, and the estimate has a "
            f"chance of {chances.max():.0%} to fall on its other side. A Wald test's figures do "
            "not hold then. Test each side by itself. To show that d lies within ±m, both 'd - m' "
            "(alternative less) and 'd + m' (alternative greater) must reject. If each has a power "
            "of 0.9, both together have at least 0.8."
        )


def curvature_warning(wald: WaldTest, layout: Layout, thetas: Array, masses: Array) -> str | None:
    """What to say if the power at these guesses is far from that of the linearised test."""
    hypothesis = wald.hypothesis
    if hypothesis.estimands.is_linear:
        return None
    true, linearised = [], []
    for beta, root, draws in _estimates(wald, layout, thetas, masses):
        (value,), (gradient,) = hypothesis.estimands(beta[None])
        loads = root.T @ gradient
        linearised.append(_rejects(wald, value + draws @ loads, loads[None]))
        values, gradients = hypothesis.estimands(beta + draws @ root.T)
        true.append(_rejects(wald, values, root.T @ gradients))
    if abs(np.mean(true) - np.mean(linearised)) <= _MISLEADING:
        return None
    return (
        "The tested expression is far from linear over the range in which its estimate will fall. "
        f"The power given assumes that it is linear; allowing for its curve, it is about "
        f"{np.mean(true):.2f}. Restate the hypothesis in a linear form if it has one, as 'a - 2*b' "
        "for 'a/b - 2', or check the power with simulations."
    )


def _estimates(
    wald: WaldTest, layout: Layout, thetas: Array, masses: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Guesses drawn evenly by their masses, each with its covariance's root and normal draws."""
    compiled, rng = wald.problem.compiled, np.random.default_rng(0)
    places = np.searchsorted(np.cumsum(masses), (np.arange(_GUESSES) + 0.5) / _GUESSES)
    nodes, places = np.unique(places, return_inverse=True)
    roots = layout.covariance_root(compiled.regression, thetas[nodes], compiled.fitted_columns)
    for place in places:
        draws = rng.standard_normal((_DRAWS, roots.shape[2]))
        yield compiled.regression.betas(thetas[nodes[place]]), roots[place], draws


def _rejects(wald: WaldTest, values: Array, loads: Array) -> Array:
    """For estimates of the functions, each with the root `loads` of its covariance."""
    hypothesis = wald.hypothesis
    with np.errstate(all="ignore"):
        inverses = np.linalg.pinv(np.nan_to_num(loads.mT @ loads, posinf=0.0, neginf=0.0))
        squares = np.vecdot(values, (inverses @ values[:, :, None])[:, :, 0])
    if hypothesis.sign:
        is_right_side = hypothesis.sign * values[:, 0] > 0
        return is_right_side & (squares > special.ndtri(hypothesis.alpha) ** 2)
    return squares > special.chdtri(len(hypothesis), hypothesis.alpha)
