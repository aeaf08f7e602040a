"""A short integration rule for the observed variables, and its error.

Every node adds rows to each setting, so a long rule or a large table would make all else slow. By
Carathéodory's theorem, any n means over it are also means over n + 1 of its nodes, with other
masses. The means that are kept are entries of the model's own information at some settings.
"""

import math

import numpy as np

from optdes.common.arrays import TINY, Array, spread_sample
from optdes.common.linalg import triangular_root, whitening
from optdes.common.memory import batches
from optdes.compiled.anchors import find_anchors
from optdes.compiled.domain import Domain
from optdes.compiled.grouping import Grouping
from optdes.compiled.information import UnitInformation
from optdes.models import Regression
from optdes.models.links import LINKS
from optdes.models.nodes import Nodes
from optdes.uncertainty import ObservedLaw

_PAIRS = 16  # of a setting and a guess, at which the means are kept
_LEVEL = 3  # of the rules for a prior; shortening makes so fine a one affordable
_REACH = 3  # in the predictor: about as far as an optimum lies from the anchors
_SHORT = 8  # a rule with no more nodes is left as it is
_LEAST_MEANS, _MOST_MEANS = 64, 320  # and so about the most nodes
_SATURATION = 4  # in logs: a mean's intensity levels off within this of its typical value
_REPEATED = 1e-11  # of the means: with less left, one repeats the others


def shortened(
    regression: Regression,
    law: ObservedLaw,
    domain: Domain,
    thetas: Array,
    to_predict: bool = False,
) -> Regression:
    """With some nodes of a fine rule, which give the same information on this domain.

    `to_predict`, they give the same average of the predicted mean's variance instead.
    """
    nodes = law.rule(_LEVEL, regression.is_smooth_in_observed)
    regression = regression.with_nodes(nodes)
    if len(nodes) <= _SHORT:
        return regression
    settings = domain.grid[spread_sample(len(domain.grid), _PAIRS)]
    moves = np.zeros(len(settings))
    if len(settings) < len(domain.grid):
        # A sample of the grid can miss where the information lies, and the anchors do not.
        few = Nodes(law.variables, law.draw(np.random.default_rng(0), _SHORT), np.ones(_SHORT))
        anchors = find_anchors(regression.with_nodes(few), domain, thetas[0])
        settings = np.vstack([np.resize(anchors, (_PAIRS, anchors.shape[1])), anchors, settings])
        moves = np.pad(np.linspace(-_REACH, _REACH, _PAIRS), (0, len(settings) - _PAIRS))
    return regression.with_nodes(
        _matching(nodes, _features(regression, settings, moves, thetas, to_predict))
    )


def _matching(nodes: Nodes, features: Array) -> Nodes:
    """Some of the nodes, over which these features have the same means."""
    from scipy.optimize import nnls

    kept, masses, count = np.arange(len(nodes)), nodes.masses, features.shape[1]
    # Groups of nodes are thinned in place of single ones, which halves their number in each pass.
    while True:
        starts = np.unique(np.linspace(0, len(kept), 2 * count, endpoint=False).astype(int))
        sums = np.add.reduceat(features[kept] * masses[:, None], starts)
        basis, sizes, _ = np.linalg.svd(sums, full_matrices=False)
        basis = basis[:, sizes > _REPEATED * sizes[0]]
        gains = nnls(basis.T, basis.sum(axis=0), maxiter=100 * len(basis))[0]
        masses = masses * np.repeat(gains, np.diff(starts, append=len(kept)))
        is_last = len(starts) == len(kept)
        kept, masses = kept[masses > 0], masses[masses > 0]
        if is_last:
            return Nodes(nodes.variables, nodes.values[kept], masses / masses.sum())


def _features(
    regression: Regression, settings: Array, moves: Array, thetas: Array, to_predict: bool
) -> Array:
    """Nodes x means: 1, the terms, the response, and its information in random directions.

    A setting whose predictor `moves` stands for its neighbours. Under a unit effect the information
    levels off as the intensity grows, so most of these means do too.
    """
    nodes, rng = regression.nodes, np.random.default_rng(0)
    columns = [np.ones((len(nodes), 1))]
    entries = len(regression.names) * (len(regression.names) + 1) // 2
    pairs = spread_sample(len(settings) * len(thetas), max(_PAIRS, len(settings)))
    count = math.ceil(np.clip(len(pairs) * entries, _LEAST_MEANS, _MOST_MEANS) / len(pairs))
    for pair in pairs:
        setting, theta = settings[pair // len(thetas)], thetas[pair % len(thetas)]
        points = nodes.completed(setting[None])
        eta, terms = regression.linearise(points, theta[None])
        regression.log_intensity(points, theta[None], eta, terms)  # refuses what is undefined
        eta, (f,) = eta + moves[pair // len(thetas)], terms
        (logs,) = regression.log_intensity(points, theta[None], eta, terms, strict=False)
        if to_predict:
            logs = 2 * regression.log_mean_slope(eta, theta[None])[0]
        if not (logs < np.inf).all():  # the mean has been moved out of its range
            continue
        with np.errstate(over="ignore"):
            mean = np.nan_to_num(LINKS[regression.model.link].mean(eta.T), posinf=0.0)
        columns += [mean] if len(columns) > 1 else [mean, f]
        intensity = np.exp(logs - np.nan_to_num(logs.max(), neginf=0.0))
        intensity /= nodes.masses @ intensity + TINY
        f = f / (np.sqrt(nodes.masses * intensity @ f**2) + TINY)
        levelling = np.exp(rng.uniform(-_SATURATION, _SATURATION, count))
        levelling *= rng.random(count) < 0.75 * regression.has_units
        squares = (f @ rng.standard_normal((f.shape[1], count))) ** 2
        columns.append(squares * intensity[:, None] / (1 + levelling * intensity[:, None]))
    features = np.hstack(columns)
    return features / (nodes.masses @ np.abs(features) + TINY)


def integration_error(
    regression: Regression, law: ObservedLaw, grouping: Grouping, atoms: Array, thetas: Array
) -> float:
    """The most that a finer rule changes the information of these atoms together, relatively."""
    finer = law.rule(_LEVEL + 1, regression.is_smooth_in_observed)
    return max(_change(regression, finer, grouping, atoms, theta) for theta in thetas)


def _change(
    regression: Regression, finer: Nodes, grouping: Grouping, atoms: Array, theta: Array
) -> float:
    logs = regression.intensity(grouping.settings(atoms), theta[None])[1]
    shifts = np.nan_to_num(logs.max(axis=1), neginf=0.0)

    def root(nodes: Nodes) -> Array:
        parts = []
        for run in batches(len(nodes), 8 * len(atoms) * grouping.slots * len(regression.names)):
            part = regression.with_nodes(
                Nodes(nodes.variables, nodes.values[run], nodes.masses[run])
            )
            rows = grouping.stacks(UnitInformation(part, theta[None], shifts), atoms, None)
            parts.append(triangular_root(rows.reshape(-1, rows.shape[3])))
        return np.vstack(parts)

    own, other = root(regression.nodes), root(finer)
    both = np.vstack([own, other])
    scale = np.abs(both).max(axis=0) + TINY
    _, sizes, axes = np.linalg.svd(both / scale, full_matrices=False)
    spanned = (axes[sizes > _REPEATED * sizes[0]] / scale).T
    transform = spanned @ whitening(both @ spanned)
    own, other = own @ transform, other @ transform
    return 2 * float(np.abs(np.linalg.eigvalsh(own.T @ own - other.T @ other)).max())
