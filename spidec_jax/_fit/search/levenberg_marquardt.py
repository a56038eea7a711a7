"""Levenberg-Marquardt with bounds, and a secant estimate of what JᵀJ leaves out.

Each experiment's individual parameters have their own damping, so that one difficult
subject does not slow the others. Optimistix's solver supports neither that nor bounds.
"""

import numpy as np

from .arrow import BlockLeastSquares
from .curvature import Curvature
from .kinks import Brackets
from .objective import Objective, Point, Search

_MAX_FACTOR = 10.0
"""No parameter grows or shrinks by a larger factor in one step."""
_PATIENCE = 10
"""Steps without progress after which the descent stops."""
_MIN_STEP = 1e-12
"""Rejections do not shrink the limit on a step below this, in `Point.unit`."""


def levenberg_marquardt(
    objective: Objective, point: Point, max_iterations: int, gain_tolerance: float
) -> Search:
    """Descend from `point`, at most until the predicted gain is below the tolerance."""
    pattern = objective.parameters.pattern
    damping = np.ones(len(pattern.columns) + 1)
    max_length = np.full_like(damping, np.inf)
    brackets, reference_gain, stalled = (
        Brackets.open(len(point.values)),
        point.predicted_gain,
        0,
    )
    curvature = Curvature.zero(point)
    for _ in range(max_iterations):
        if (
            point.fully_converged
            or point.predicted_gain < gain_tolerance
            or stalled > _PATIENCE
        ):
            break
        lower, upper = _step_limits(point)
        limits = np.maximum(lower, -brackets.width), np.minimum(upper, brackets.width)
        model = curvature.model(point)
        while True:
            step = model.minimize(damping[pattern.owner], *limits)
            expected, length = model.gains(step), pattern.largest(np.abs(step))
            if expected.sum() > 0 and (length <= max_length).all():
                break
            damping[(length > max_length) | (expected.sum() <= 0)] *= 4
            if damping.max() > 1e30:
                return point

        worthwhile = expected.sum() > 1e-9 + brackets.negligible_gain(point)
        values = objective.parameters.move(point.values, point.unit, step)
        trial = yield objective, values
        ratio, smooth = np.full_like(damping, -np.inf), np.ones(len(damping), bool)
        if trial is not None:
            ratio = _gain_ratios(objective, point, trial, model, step)
            brackets, kinked = brackets.after(point, trial, step, ratio)
            # A kink is handled by its bracket, so it need not raise the damping.
            smooth = np.append(pattern.largest(kinked)[:-1] <= 0, not kinked.any())
            curvature = curvature.after(point, trial, step, kinked)
        good = ratio > 1e-4
        if trial is not None and good[-1]:
            # H. B. Nielsen's rule, but quicker to drop the damping.
            factor = np.maximum(0.1, 1 - (2 * np.clip(ratio, 0, 1) - 1) ** 3)
            damping *= np.where(smooth, factor, np.minimum(factor, 1))
            point, damping = trial, np.maximum(damping, 1e-12)
            max_length[good] = np.inf
        max_length = np.where(
            smooth & ~good, np.maximum(length / 2, _MIN_STEP), max_length
        )
        stalled += 1
        if point.predicted_gain < reference_gain / 2 or (
            worthwhile and not point.converged
        ):
            reference_gain, stalled = point.predicted_gain, 0
    return point


@np.errstate(all="ignore")
def _gain_ratios(
    objective: Objective,
    point: Point,
    trial: Point,
    model: BlockLeastSquares,
    step: np.ndarray,
) -> np.ndarray:
    """Actual over expected reduction of the loss: for each block, then in total."""
    expected = model.gains(step)
    pattern, gain = objective.parameters.pattern, point.loss - trial.loss
    # Where a difference of losses is below the solver's error, integrate the gradient
    # by the trapezoidal rule.
    slopes = point.linear.block_gradients + trial.linear.block_gradients
    by_slopes = (slopes * (point.values - trial.values)[pattern.columns]).sum(
        axis=1
    ) / 2
    whole = (gain if abs(gain) > point.loss_error else by_slopes.sum()) / expected.sum()
    if not pattern.own:
        return np.array([whole, whole])
    gains = objective.gains(point, trial)
    gains = np.where(np.abs(gains) > point.block_loss_errors, gains, by_slopes)
    # A block's expected gain may be negative, if the other blocks gain more.
    denominator = np.maximum(expected, (model.change(step) ** 2).sum(axis=1) / 2)
    return np.append(
        np.where(denominator > 0, 1 - (expected - gains) / denominator, 1), whole
    )


def _step_limits(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on a step in `point.unit`, from the parameters' and `_MAX_FACTOR`."""
    parameters = point.parameters
    signed, max_step = parameters.signed, np.log(_MAX_FACTOR)
    lower = np.maximum(
        parameters.lower, np.where(signed, -np.inf, point.values / _MAX_FACTOR)
    )
    limits = (np.array([lower, parameters.upper]) - point.values) / point.unit
    limits[:, ~signed] = np.log1p(limits[:, ~signed])
    return np.maximum(limits[0], -max_step), np.minimum(limits[1], max_step)
