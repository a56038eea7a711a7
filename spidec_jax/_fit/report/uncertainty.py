"""The covariance of the estimates, and flags for those that have no standard error."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from ..search.arrow import BlockLeastSquares
from ..search.directions import Directions
from ..search.objective import Objective, Point

_ON_LOWER_BOUND = "on its lower bound"
_ON_UPPER_BOUND = "on its upper bound"
NOT_IDENTIFIED = "not identified by the data"
_NO_SPARE_DATA = "too few measurements to estimate the noise"

_MAX_RELATIVE_ERROR = 100.0
"""A parameter whose standard error exceeds this multiple of it is not identified."""
_STEP = 0.05
"""The longest step for differences of the gradient, in standard errors."""
_MAX_BLIND_CHANGE = 1e-2
"""A quantity is not identified if a `blind` direction changes it by a larger share."""
_MAX_JACOBIAN_CHANGE = 0.3
"""A larger relative change of the Jacobian over a difference step may be a kink."""
_MAX_UNEVENNESS = 0.3
"""It is none if the step's two halves differ by less than this share of the change."""
_MAX_CURVATURE = 4.0
"""JᵀJ is corrected in a direction in which the Hessian is this many times larger."""


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance in square-root form. Pickles store the fields by name."""

    root: Directions
    """A square root of the covariance, over the directions that the data determine."""
    full: Directions
    """The root with all parameters free, for bands and derived quantities.

    These are also uncertain through a parameter that is on its bound, or whose effect
    is too weak to be seen in the data.
    """
    blind: Directions
    """The numerical null space that `full` leaves out, as steps of one `Point.unit`."""
    flags: tuple[str | None, ...]
    """For each parameter, why it has no standard error, or None."""
    dof: float
    """Degrees of freedom of Student's t. Infinite unless a variance was estimated."""

    @classmethod
    def unknown(cls, point: Point) -> "Uncertainty":
        """All NaN, for a fit that did not converge."""
        pattern = point.parameters.pattern
        root = Directions(np.full(point.reduced.jacobian.shape, np.nan), pattern)
        return cls(root, root, root, (None,) * len(point.values), np.inf)

    @property
    def errors(self) -> np.ndarray:
        return self.root.norms * self._mask

    @property
    def covariance(self) -> np.ndarray:
        root = self.root.dense() * self._mask[:, None]
        return root @ root.T

    def quantile(self, level: float) -> float:
        """The multiple of a standard error that gives a two-sided interval."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, but is {level}.")
        return float(scipy.special.stdtrit(self.dof, (1 + level) / 2))

    def inflation(self, measured: int) -> float:
        """The factor that corrects the low bias of a most likely standard deviation."""
        return _inflation(measured, self.dof)

    @property
    def _mask(self) -> np.ndarray:
        return np.where([flag is None for flag in self.flags], 1, np.nan)


def standard_errors(
    size: Any, along_full: np.ndarray, along_blind: np.ndarray
) -> np.ndarray:
    """Standard errors of quantities of magnitude `size`, by the delta method.

    The last axes hold the derivatives along `Uncertainty.full` and `Uncertainty.blind`.
    A quantity that changes along a blind direction gets NaN.
    """
    errors = np.linalg.norm(along_full, axis=-1)
    unknown = np.abs(along_blind).max(axis=-1) > _MAX_BLIND_CHANGE * np.maximum(
        np.abs(size), errors
    )
    return np.where(unknown, np.nan, errors)


def estimate_uncertainty(
    objective: Objective, point: Point, missed: np.ndarray | None = None
) -> Uncertainty:
    """The covariance at a minimum: from JᵀJ, or else from the observed information.

    `missed` holds further rows of J, from `missed_curvature`.
    """
    parameters, noise = objective.parameters, objective.noise
    on_lower, on_upper, no_effect = _inactive(objective, point)
    active = ~(on_lower | on_upper | no_effect)
    model = point.reduced if missed is None else point.reduced.with_rows(missed)
    root, _, unidentified = _gauss_newton(objective, point, model, active)
    full, blind, _ = _gauss_newton(objective, point, model, model.norms > 1e-100)
    count, dof = objective.sample_size, objective.degrees_of_freedom(root.count)
    if not noise.is_least_squares and _can_difference(point):
        root = _with_observed_information(objective, point, root)
    inflation = np.full(len(active), _inflation(count, dof))
    root = root.scaled(inflation)
    full = root if active.all() else full.scaled(inflation)
    size = np.maximum(np.abs(point.values), parameters.size * parameters.signed)
    unidentified |= no_effect | (root.norms > _MAX_RELATIVE_ERROR * size)

    reasons = (_ON_LOWER_BOUND, _ON_UPPER_BOUND, NOT_IDENTIFIED, _NO_SPARE_DATA)
    flags = tuple(
        reasons[tests.index(True)] if any(tests) else None
        for tests in zip(
            on_lower,
            on_upper,
            unidentified,
            [dof == 0] * len(unidentified),
            strict=True,
        )
    )
    return Uncertainty(root, full, blind, flags, dof)


def missed_curvature(objective: Objective, point: Point) -> np.ndarray:
    """Rows for `point.reduced` that raise JᵀJ to the Hessian, where that is far larger.

    That happens if two parameters have the same effect to first order only, as two
    rates in series have where they are nearly equal.
    """
    model, own = point.reduced, point.reduced.pattern.own
    rows = np.zeros_like(model.jacobian)
    if not _can_difference(point):
        return rows
    active = ~np.any(_inactive(objective, point), axis=0)
    root, _, _ = _gauss_newton(objective, point, model, active)
    hessian = _hessian(objective, point, root, [])
    # These rows map a step to its coordinates along the columns of `root`.
    inverse = (model.jacobian @ root.scaled(1 / point.unit).entries).mT @ model.jacobian

    def excess(hessian: np.ndarray) -> np.ndarray:
        curvatures, axes = np.linalg.eigh(hessian)
        missed = np.where(curvatures > _MAX_CURVATURE, curvatures - 1, 0)
        return np.sqrt(missed)[..., None] * axes.mT

    rows[:, :own] = excess(hessian[:, :own, :own]) @ inverse[:, :own]
    shared, inverse = (x[:, own:, own:].sum(axis=0) for x in (hessian, inverse))
    rows[0, own:, own:] = excess(shared) @ inverse
    return rows


def _inactive(
    objective: Objective, point: Point
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks of the parameters on a lower bound, on an upper one, and with no effect."""
    parameters, jacobian = (
        objective.parameters,
        point.linear.scaled(point.unit).jacobian,
    )
    above_error = np.abs(jacobian) > np.abs(point.error[..., None])
    # These parameters move no prediction by more than the solver's tolerance.
    no_effect = parameters.pattern.total(above_error.sum(axis=1)) == 0
    return point.values == parameters.lower, point.values == parameters.upper, no_effect


def _can_difference(point: Point) -> bool:
    """Differences are useless where the solver's error nears that of the data."""
    return bool(np.abs(point.error).max() < 0.1)


def _inflation(measured: int, dof: float) -> float:
    return 1.0 if dof == np.inf else np.sqrt(measured / (dof or np.nan))


def _gauss_newton(
    objective: Objective, point: Point, model: BlockLeastSquares, active: np.ndarray
) -> tuple[Directions, Directions, np.ndarray]:
    """A square root of the inverse of JᵀJ, in the `active` parameters.

    Also returns the directions left out, with singular values near zero, and a
    mask of the parameters whose errors those directions would dominate.
    """
    # Below the solver's tolerance, a singular value cannot be told from zero.
    cutoff = min(10 * objective.rtol, 1e-4)
    lengths = np.where(active, model.norms, 1)
    root, blind = Directions.split(model.scaled(active / lengths), cutoff)
    unidentified = blind.norms / cutoff > root.norms
    blind = blind.scaled(1 / lengths).normalized().scaled(point.unit)
    return root.scaled(active * point.unit / lengths), blind, unidentified


def _with_observed_information(
    objective: Objective, point: Point, root: Directions
) -> Directions:
    """Correct the Gauss-Newton covariance to the inverse Hessian of the loss.

    The noise's estimated scales are further shared parameters.
    """
    moves = _scale_moves(objective, point)
    hessian = _hessian(objective, point, root, moves)
    wider = np.pad(root.entries, [(0, 0), (0, 0), (0, len(moves))])
    # A direction with no curvature gets so large an error that it is flagged.
    return Directions(wider, root.pattern).whitened(hessian, 1e-12)


@np.errstate(all="ignore")
def _hessian(
    objective: Objective, point: Point, root: Directions, moves: list[np.ndarray]
) -> np.ndarray:
    """Each block's Hessian along the columns of `root` and the scales' `moves`.

    Differences of the exact gradient reuse the compiled solve. Along the columns of
    `root` the Hessian is near the identity, which keeps them well conditioned.
    """
    noise, pattern = objective.noise, objective.parameters.pattern

    def gradient(at: Point, scales: np.ndarray) -> np.ndarray:
        """Each block's gradient along the columns of `root` and along `moves`."""
        score = np.prod(noise.residuals(at.mean, noise.scale(scales)), axis=0)
        along = objective.by_block(score[:, None] * at.slopes)[:, None] @ root.entries
        changes = [
            noise.nll(at.mean, noise.scale(scales * np.exp(_STEP * move)))
            - noise.nll(at.mean, noise.scale(scales * np.exp(-_STEP * move)))
            for move in moves
        ]
        return np.column_stack(
            [along[:, 0], *(objective.by_block(x) / (2 * _STEP) for x in changes)]
        )

    columns = []
    for column, direction in enumerate(root.each()):
        step, ends = _difference_points(objective, point, column, direction)
        columns.append(
            np.full((len(step), root.entries.shape[-1] + len(moves)), np.nan)
        )
        if ends is not None:
            ahead, behind = (gradient(end, point.scales) for end in ends)
            columns[-1] = (ahead - behind) / (2 * step[:, None])
    for move in moves:
        ahead, behind = (
            gradient(point, point.scales * np.exp(x * move)) for x in (_STEP, -_STEP)
        )
        columns.append((ahead - behind) / (2 * _STEP))
    hessian = np.stack(columns, axis=-1)
    hessian = (hessian + hessian.mT) / 2
    # Where differences failed, keep the Gauss-Newton value: the identity.
    shares = np.where(np.arange(len(columns)) < pattern.own, 1, 1 / len(hessian))
    return np.where(np.isfinite(hessian), hessian, np.diag(shares))


def _scale_moves(objective: Objective, point: Point) -> list[np.ndarray]:
    """A step of about one standard error in the logarithm of each estimated scale."""
    if objective.noise.given is not None:
        return []
    moves = []
    for group, (noise, _) in enumerate(objective.noise.groups()):
        shape, size = point.scales.shape[1:], len(noise.measured) ** -0.5
        parts = np.eye(np.prod(shape, dtype=int)).reshape(-1, *shape)
        if noise.limit_reached(point.scales[group]):
            # The limit is on a ratio of two scales, or else on the only one.
            parts = [np.ones(shape)] if shape else []
        for part in parts:
            moves.append(np.zeros_like(point.scales))
            moves[-1][group] = size * part
    return moves


def _difference_points(
    objective: Objective, point: Point, column: int, direction: np.ndarray
) -> tuple[np.ndarray, tuple[Point, Point] | None]:
    """Each block's difference step along `direction`, and the points on both sides.

    A step is NaN or zero for a block that has a kink or is too near a bound. The points
    are None if no block can step, or if the model fails there.
    """
    parameters, pattern = objective.parameters, objective.parameters.pattern
    room = np.minimum(point.values - parameters.lower, parameters.upper - point.values)
    room = np.minimum(room, _STEP * point.unit)
    need = pattern.largest(np.where(direction == 0, 0, np.abs(direction) / room))
    need = need[:-1] if column < pattern.own else np.full(len(need) - 1, need.max())
    longest = np.clip(50 * np.sqrt(objective.rtol), _STEP / 10, _STEP)
    step = np.where(need > 0, np.minimum(longest, 1 / need), 0)
    step = np.where(step > 1e-3, step, 0)
    if not step.any():
        return step, None
    move = direction * np.append(step, step[0])[pattern.owner]
    ahead, behind = objective(point.values + move), objective(point.values - move)
    if ahead is None or behind is None:
        return step, None
    along = direction[pattern.columns][objective.block]

    def norm(slopes: np.ndarray) -> np.ndarray:
        squares = (point.weight * (slopes * along).sum(axis=1)) ** 2
        return np.sqrt(pattern.pooled(column, objective.by_block(squares)))

    change = norm(ahead.slopes - behind.slopes)
    uneven = norm(ahead.slopes - 2 * point.slopes + behind.slopes)
    smooth = (change < _MAX_JACOBIAN_CHANGE) | (uneven < _MAX_UNEVENNESS * change)
    return np.where(smooth & (step > 0), step, np.nan), (ahead, behind)
