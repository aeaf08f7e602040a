"""Weights on a working set, by cvxpy. No solver status is trusted: answers are checked here."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.compiled.feasibility import within_limits
from optdes.engine.objective import Expansion, Objective, Smoothing, Solution, stacks
from optdes.engine.weights.interrupts import interruptible
from optdes.engine.weights.orthant import interior

_SCS_INTERRUPTED = -5
_SCS_ITERATIONS = 2500  # beyond that Clarabel is the quicker way to more digits
_RIDGE = 1e-4  # bounds the whitening in directions that a singular optimum leaves empty
_SCALING_SOFTNESS = 1e-3  # a rough value of the start is enough to scale the goal by
_LOST_EFFECT = 1e-8  # a unit effect this small has a square below rounding
# A solver's residuals understate the gap that is measured here.
_SCS_MARGIN, _CLARABEL_MARGIN = 10, 1e4
_ROUGHEST_SCS, _ROUGHEST_CLARABEL = 1e-3, 1e-8
_SECONDS = (1e-3, 1e6)  # the solvers read a time limit of 0 as none, and refuse infinity


def conic_weights(
    objective: Objective,
    rows: Array,
    costs: Array,
    last: Solution,
    accuracy: float,
    deadline: Deadline,
) -> Solution:
    """Weights within `accuracy` of the best on these rows: SCS, or Clarabel if that misses."""
    start = interior(last[0])
    transform = np.linalg.inv(objective.root(rows, start, _RIDGE if objective.partial else 0.0))
    whitened = stacks.times(rows, transform)
    program = _Program(objective.transformed(transform), whitened, costs, start)
    least_gap, best = np.inf, (start, objective.rough_certificate(costs))
    for weights, duals, multipliers in program.answers(accuracy, deadline):
        weights = within_limits(weights, costs)
        value = objective.feasible_value(rows, weights, costs)
        certificates = [objective.certificate(transform @ d, multipliers) for d in duals]
        if objective.smooth and not costs.shape[1]:
            own = Expansion(objective, rows, weights, costs)
            if own.value > -np.inf:
                # Only near a singular design can the solver's duals beat the gradient.
                certificates = certificates if objective.partial else []
                certificates.append(own.certificate())
        for certificate in certificates:
            if (gap := certificate.ceiling_on(rows, costs) - value) < least_gap:
                least_gap, best = gap, (weights, certificate)
        if least_gap <= 2 * accuracy or deadline.expired:
            break
    return best


class _Program:
    """The concave program over the weights, with P ⪰ K S K' standing for C⁻¹ ⪰ S."""

    def __init__(self, objective: Objective, rows: Array, costs: Array, start: Array) -> None:
        import cvxpy as cp

        self._objective = objective
        self._loewner: list[Any] = []
        # Solvers like variables near 1, so each weight is measured against its row's length.
        lengths = np.einsum("bnsq,bnsq->n", rows, rows) / (len(rows) * objective.size)
        self._scale = 1 / np.maximum(lengths, 1.0)
        self._variable = cp.Variable(rows.shape[1], nonneg=True)
        self._constraints = [self._scale @ self._variable == 1]
        self._limits = [(costs.T * self._scale) @ self._variable <= 0] if costs.shape[1] else []
        terms = [self._criterion(node, self._information(node, g)) for node, g in enumerate(rows)]
        values = (
            Smoothing.of(objective, _SCALING_SOFTNESS).expand(rows, start, costs[:, :0]).value
            - objective.offsets
        )
        goal = self._pooled(terms, -values)
        self._problem = cp.Problem(cp.Maximize(goal), self._constraints + self._limits)

    def _information(self, node: int, rows: Array) -> Any:
        import cvxpy as cp

        size, fixed = self._objective.size, self._objective.fixed[node]
        products = np.einsum("nsi,nsj,n->ijn", rows, rows, self._scale).reshape(size * size, -1)
        return cp.reshape(products @ self._variable, (size, size), order="F") + fixed.T @ fixed

    def _criterion(self, node: int, information: Any) -> Any:
        """log det C⁻¹, tr C or the least eigenvalue of C⁻¹."""
        import cvxpy as cp

        objective = self._objective
        targets = objective.targets[node]
        size, rank = targets.shape
        if objective.order == 0 and not objective.partial and self._gradient_certifies:
            if rank == size:
                return cp.log_det(information) - 2 * np.linalg.slogdet(targets)[1]
            if objective.unit_effect:
                return self._combined(node, information)
        if objective.order == 1:
            covariance = cp.Variable((rank, rank), symmetric=True)
            matrix = cp.bmat([[information, targets], [targets.T, covariance]])
            term = cp.trace(covariance)
        elif objective.order == 0:
            precision = cp.Variable((rank, rank), symmetric=True)
            matrix, term = information - targets @ precision @ targets.T, cp.log_det(precision)
        else:
            term = cp.Variable()
            matrix = information - term * (targets @ targets.T)
        self._loewner.append(matrix >> 0)
        self._constraints.append(self._loewner[-1])
        return term

    @property
    def _gradient_certifies(self) -> bool:
        return self._objective.smooth and not self._limits

    def _combined(self, node: int, information: Any) -> Any:
        """Theorem 4.1: det C is a weighted sum of the Poisson model's D and Ds criteria.

        With n normal to K, det C is n'Pn / det P. That is det(Ds) times 1 + c / t, where t is
        the Poisson information along n, so one log det serves for both criteria.
        """
        import cvxpy as cp

        poisson, unit = information[:-1, :-1], np.square(self._objective.fixed[node]).sum()
        normal = np.linalg.qr(self._objective.targets[node], mode="complete")[0][:, -1]
        length = np.linalg.norm(normal[:-1])
        if length < _LOST_EFFECT:  # the unit effect is lost in rounding: Poisson D
            return cp.log_det(poisson)
        axes = np.linalg.qr(normal[:-1, None], mode="complete")[0]
        along, constant = axes[:, 0] @ poisson @ axes[:, 0], unit * normal[-1] ** 2
        term = np.log(unit)
        if len(axes) > 1:
            precision = cp.Variable((len(axes) - 1,) * 2, symmetric=True)
            self._constraints.append(poisson >> axes[:, 1:] @ precision @ axes[:, 1:].T)
            term = term + cp.log_det(precision)
        harmonic = cp.Variable()  # 1 / harmonic >= length² + constant / along
        mixed = cp.quad_over_lin(harmonic, 1) * length**2 + constant * cp.quad_over_lin(
            harmonic, along
        )
        self._constraints.append(mixed <= harmonic)
        return term + cp.log(harmonic)

    def _pooled(self, terms: list[Any], logs: Array) -> Any:
        """The terms over all guesses; `logs` are their offsets, shifted to make the goal near 1."""
        import cvxpy as cp

        objective, stacked = self._objective, cp.hstack(terms)
        rank = objective.targets.shape[2]
        if objective.order == np.inf:
            return terms[0] * np.exp(logs[0])
        if objective.order == 0:
            if objective.pooling == np.inf:
                return cp.min(stacked + rank * logs)
            return objective.masses @ stacked
        variances = cp.multiply(np.exp(-logs), stacked)
        return -cp.max(variances) if objective.pooling == np.inf else -objective.masses @ variances

    def answers(
        self, accuracy: float, deadline: Deadline
    ) -> Iterator[tuple[Array, list[Array], Array]]:
        """Each solver's weights, dual directions (if it has any) and multipliers of the limits."""
        eps = min(accuracy / _SCS_MARGIN, _ROUGHEST_SCS)
        scs = {"eps_abs": eps, "eps_rel": eps, "max_iters": _SCS_ITERATIONS}
        fine = min(accuracy / _CLARABEL_MARGIN, _ROUGHEST_CLARABEL)
        clarabel = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), fine)
        for solver, options, timer in (
            ("SCS", scs, "time_limit_secs"),
            ("CLARABEL", clarabel, "time_limit"),
        ):
            if not self._solve(
                solver, options | {timer: float(np.clip(deadline.remaining, *_SECONDS))}
            ):
                continue
            weights = np.maximum(self._variable.value * self._scale, 0.0)
            if not 0 < weights.sum() < np.inf:
                continue
            duals = []
            if self._loewner:
                size = self._objective.size
                blocks = np.array([c.dual_value[:size, :size] for c in self._loewner])
                sizes, axes = np.linalg.eigh(blocks + blocks.mT)
                duals.append(axes * np.sqrt(np.maximum(sizes / 2, 0.0))[:, None, :])
            multipliers = np.concatenate([np.zeros(0), *(c.dual_value for c in self._limits)])
            yield weights / weights.sum(), duals, np.maximum(multipliers, 0.0)

    def _solve(self, solver: str, options: dict[str, Any]) -> bool:
        import cvxpy as cp

        try:  # a solver that is missing or fails leaves the work to the next
            data, chain, inverse = self._problem.get_problem_data(solver, solver_opts=options)
            answer = interruptible(
                lambda: chain.solve_via_data(self._problem, data, solver_opts=options)
            )
            if solver == "SCS" and answer["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt  # cvxpy would call it a failure
            # `unpack_results` would warn of an inaccuracy that is measured here anyway.
            self._problem.unpack(chain.invert(answer, inverse))
        except (cp.SolverError, ValueError, ImportError):
            return False
        except BaseException as error:
            # A panic in Clarabel's Rust code is no Exception, and its class cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return False
        return self._variable.value is not None
