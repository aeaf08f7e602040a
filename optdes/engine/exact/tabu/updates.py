"""The gain from adding a few outer products to M, for many such changes at once.

A change is the sum of v v' / d over its vectors v and divisors d, the positive ones first. All that
the criterion needs of them are inner products: through the inverse of M, and for Ds or a trace
through one more form. For Ds that is the inverse on the nuisance parameters, and for a trace it is
M⁻¹KK'M⁻¹ over the trace. The least eigenvalue is taken for a trace weighted towards it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.engine.exact.tabu.plans import GUESS_ORDER, Plans
from optdes.engine.objective import Part, means

Gram = list[list[Array]]  # a lower triangle of inner products, as arrays that broadcast

_RANK_RATIO = 1e4  # a determinant that changes by more has gained or lost a rank
_MENDED = 10.0  # in log information: a rank gained comes before any other gain


def merits_after(
    objective: Part, plans: Plans, gram: Callable[[Array], Gram], divisors: Sequence[Any]
) -> Array:
    """The plans' merits after each change. `gram` gives the inner products through a root."""
    size, rank = objective.targets.shape[1:]
    with np.errstate(all="ignore"):
        second = None if objective.is_determinant else gram(plans.aside)
        ratio, fall = _eliminated(gram(plans.root), divisors, second)
        if second is not None:
            gains = -np.log1p(-fall)
        elif rank < size:
            gains = np.log(ratio / _eliminated(gram(plans.aside), divisors, None)[0]) / rank
        else:
            gains = np.log(ratio) / size
        gains, ratio = gains.reshape(*plans.values.shape, -1), ratio[:, 0].reshape(len(gains), -1)
        if gains.shape[1] > 1:
            after = (gains + plans.values[:, :, None]).mT
            pooling = min(objective.pooling, GUESS_ORDER)
            before = means.log_mean(plans.values, objective.masses, pooling)
            gains = (means.log_mean(after, objective.masses, pooling) - before[:, None])[:, None]
        merits = gains[:, 0] + plans.merit[:, None]
        merits[ratio > _RANK_RATIO] = _MENDED + plans.merit.max()
        merits[~(ratio > 1 / _RANK_RATIO) | np.isnan(merits)] = -np.inf
    return merits


def _eliminated(gram: Gram, divisors: Sequence[Any], second: Gram | None) -> tuple[Array, Array]:
    """Sherman and Morrison's update for one vector after another.

    Returns the ratio of the determinants, and the share by which the `second` form's trace falls.
    """
    ratio: Any = 1.0
    fall: Any = 0.0
    gram, later = [list(row) for row in gram], [list(row) for row in second or []]
    for i, divisor in enumerate(divisors):
        pivot = divisor + gram[i][i]
        ratio = ratio * (pivot / divisor)
        shares = {j: gram[j][i] / pivot for j in range(i + 1, len(gram))}
        if later:
            fall = fall + later[i][i] / pivot
        for j, share in shares.items():
            for k in range(i + 1, j + 1):
                gram[j][k] = gram[j][k] - share * gram[k][i]
                if later:
                    both = share * (later[k][i] - shares[k] * later[i][i])
                    later[j][k] = later[j][k] - both - shares[k] * later[j][i]
    return ratio, fall
