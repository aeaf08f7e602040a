"""The search for peaks, on landscapes whose summit is known."""

import numpy as np
import pytest

import optdes as od
from optdes.compiled.domain import Domain
from optdes.compiled.maximisation import find_peaks
from optdes.compiled.maximisation.exchange import trade_levels
from optdes.compiled.maximisation.heights import apart

NAMES = list("abcdef")


@pytest.mark.parametrize("seed", range(5))
def test_a_narrow_summit_is_found_among_many_level_peaks(seed):
    """Lines pass it lower than the known peaks, to which exchange would lead back."""
    rng, domain = (
        np.random.default_rng(seed),
        Domain(od.Region(dict.fromkeys(NAMES, (0, 1))), [], {}, 1, True),
    )
    seeds = np.unique(rng.integers(0, 2, (80, 6)), axis=0).astype(float)
    summit = np.r_[0.5, np.abs(seeds[0, 1:] - 0.04)]

    def height(points, strict=True):
        known = np.exp(-8 * np.square(points[:, None] - seeds).sum(axis=2)).max(axis=1)
        return np.maximum(known, 1.001 * np.exp(-60 * np.square(points - summit).sum(axis=1)))

    peaks, heights = find_peaks(domain, height, lambda x: 0 * x + 0.3, seeds, 40)
    assert heights[0] == pytest.approx(1.001)
    assert peaks[0] == pytest.approx(summit, abs=1e-4)


@pytest.mark.parametrize("relation", ["<=", "=="])
def test_trades_follow_a_constraint_although_the_ground_outside_is_higher(relation):
    levels = dict.fromkeys("abcdefgh", od.Levels(range(11)))
    domain = Domain(od.Region(levels, [f"{' + '.join(levels)} {relation} 40"]), [], {}, 30, True)
    start, best = np.full(8, 5.0), np.r_[9.0, 1, np.full(6, 5)]

    def height(points, strict=True):
        return np.exp(points.sum(axis=1) - 40) + 0.01 * (points == best).all(axis=1)

    assert trade_levels(domain, height, start[None])[0] == pytest.approx(best)


def test_points_are_apart_as_a_comparison_of_all_pairs_says():
    rng = np.random.default_rng(0)
    points = np.c_[rng.random((300, 2)) * [1, 1e6], rng.integers(0, 2, 300)]
    reach = rng.random((300, 3)) * [0.1, 1e5, 0]
    close = (np.abs(points[:, None] - points) <= reach).all(axis=2)
    assert (apart(points, reach) == ~np.tril(close, -1).any(axis=1)).all()
