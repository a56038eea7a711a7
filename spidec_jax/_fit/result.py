"""What a fit returns."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.special

from .experiment import Experiment
from .noise import NegativeBinomial, Poisson, output_labels
from .objective import Objective
from .plot import plot_fit
from .table import read_times
from .uncertainty import Uncertainty

# Up to this many solves of the compiled length cost less than compiling another.
_MAX_CHUNKS = 100


class FitResult(eqx.Module):
    """The estimates of a `fit`, their errors, and the fitted model. Print it.

    Attributes:
        params: The estimates and the fixed values, as floats or NumPy arrays.
        stderr: Standard errors, shaped like `params`. Zero for a fixed parameter, NaN
            for a flagged one, and for all free ones without `success`.
        flags: For each free parameter that has no standard error, the reason.
        names: The free parameters, one name for each number, such as `"k[2]"`.
        correlation: Of the estimates in `names`, shape `(free, free)`.
        scale: The noise's standard deviation (of the logarithm, for "lognormal") or
            dispersion ("negative_binomial"). A float, or an array with
            `scale="per_output"`. None for "poisson". One that was given is returned.
        sse: The unweighted sum of squared residuals, of logarithms for "lognormal".
        nll: The negative log-likelihood, with every constant.
        success: Whether the estimates are a minimum of `nll`.
        message: Why the search ended.
        start_nlls: The `nll` reached from each start, shape `(starts,)`. Infinite
            where the model could not be solved.
        starts_at_best: How many starts reached the best `nll`.

    Example:
        >>> import spidec_jax as sp
        >>> data = sp.Experiment([0, 1, 2, 3], [100, 58, 39, 21], y0=100.0)
        >>> result = sp.fit(lambda t, y, p: -p["k"] * y, data, {"k": 1.0})
        >>> print(f"{result.params['k']:.3f} +- {result.stderr['k']:.3f}")
        0.506 +- 0.018
        >>> result.predict([4, 5]).round(1)
        array([13.2,  7.9])
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    flags: dict[str, str]
    names: tuple[str, ...]
    correlation: np.ndarray
    scale: Any
    sse: float
    nll: float
    success: bool
    message: str
    start_nlls: np.ndarray
    starts_at_best: int
    _values: np.ndarray
    _uncertainty: Uncertainty
    _objective: Objective
    _experiments: tuple[Experiment, ...]

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """A confidence interval `(lower, upper)` for each free parameter.

        It is symmetric in the logarithm of a positive parameter, unless the standard
        error exceeds the estimate. It is cut at the bounds.
        """
        parameters = self._objective.parameters
        ends = self._ends(level)
        lower, upper = (as_dict(parameters.layout.unflatten(end)) for end in ends)
        return {name: (lower[name], upper[name]) for name in lower}

    def predict(self, ts: Any, experiment: int = 0) -> np.ndarray:
        """What the fitted model would measure at the times `ts`, in any order.

        The result is an array with one row for each time. Its columns are those of
        that experiment's `observed`, in the same order, also where they have names.
        `experiment` is a position in the list given to `fit`.
        """
        mean, _ = self._linearize(ts, experiment)
        return np.exp(mean) if self._objective.noise.log else mean

    def band(
        self, ts: Any, experiment: int = 0, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """The confidence band `(lower, upper)` round `predict(ts, experiment)`.

        It shows the error of the curve, not the scatter of new measurements.
        """
        mean, jacobian = self._linearize(ts, experiment)
        width = self._quantile(level) * np.linalg.norm(
            jacobian @ self._uncertainty.root, axis=-1
        )
        if self._objective.noise.log:
            return np.exp(mean - width), np.exp(mean + width)
        return mean - width, mean + width

    def plot(self, ts: Any = None, *, ax: Any = None) -> Any:
        """Draw the data, the fitted curves and their 95% bands. Needs matplotlib.

        Each output gets a panel, unless `ax` gives one Axes for all. `ts` are the
        times of the curves; the default spans the data. Returns the Figure.
        """
        return plot_fit(self, self._experiments, self._objective.noise.log, ts, ax)

    def __repr__(self) -> str:
        noise = self._objective.noise
        lines = [
            self.message,
            f"{len(noise.measured)} measurements, {noise.name} noise, "
            f"SSE {self.sse:.7g}, NLL {self.nll:.7g}",
            *self._describe_scale(),
        ]
        if len(self.start_nlls) > 1:
            failed = int(np.isinf(self.start_nlls).sum())
            lines.append(
                f"{self.starts_at_best} of {len(self.start_nlls)} starts reached this "
                "loss" + (f"; {failed} could not be solved" if failed else "")
            )

        rows = [("", "estimate", "stderr", "95% interval")]
        errors = np.sqrt(np.diag(self._uncertainty.covariance))
        for name, value, error, lower, upper in zip(
            self.names, self._values, errors, *self._ends(0.95), strict=True
        ):
            known = np.isfinite(error)
            note = f"{lower:.4g} to {upper:.4g}" if known else self.flags.get(name, "")
            rows.append((name, f"{value:.6g}", f"{error:.3g}" if known else "-", note))
        for name, value in self._objective.parameters.fixed.items():
            shown = f"{value:.6g}" if isinstance(value, int | float) else "..."
            rows.append((name, shown, "-", "fixed"))
        width = max(len(row[0]) for row in rows)
        table = [f"{a:<{width}} {b:>12} {c:>10}  {d}".rstrip() for a, b, c, d in rows]
        return "\n".join([*lines, "", *table])

    def _describe_scale(self) -> list[str]:
        noise = self._objective.noise
        if isinstance(noise, Poisson) or noise.given is not None:
            return []
        kind = "dispersion" if isinstance(noise, NegativeBinomial) else "scale"
        if np.ndim(self.scale) == 0:
            return [f"Estimated {kind}: {self.scale:.4g}"]
        pairs = zip(output_labels(self._experiments), self.scale, strict=True)
        listed = ", ".join(f"{label} {value:.4g}" for label, value in pairs)
        return [f"Estimated {kind}: {listed}"]

    def _quantile(self, level: float) -> float:
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, but is {level}.")
        return float(scipy.special.stdtrit(self._uncertainty.dof, (1 + level) / 2))

    def _ends(self, level: float) -> np.ndarray:
        parameters, values = self._objective.parameters, self._values
        errors = np.sqrt(np.diag(self._uncertainty.covariance))
        reach = self._quantile(level) * errors * np.array([[-1], [1]])
        ends = values + reach
        # Where the error exceeds the estimate, a log scale gives absurd upper ends.
        log = ~parameters.signed & (errors < values)
        ends[:, log] = values[log] * np.exp(reach[:, log] / values[log])
        return np.clip(ends, parameters.lower, parameters.upper)

    def _linearize(self, ts: Any, experiment: int) -> tuple[np.ndarray, np.ndarray]:
        simulation = self._objective.simulations[experiment]
        times, order = np.unique(read_times(np.atleast_1d(ts)), return_inverse=True)
        if times[0] < simulation.t0:
            raise ValueError(
                f"Cannot predict at t = {times[0]:g}: the model starts at "
                f"t0 = {simulation.t0:g}."
            )
        length = len(simulation.ts)
        if simulation.fixed_steps or len(times) > _MAX_CHUNKS * length:
            length = len(times)
        chunks = np.pad(times, (0, -len(times) % length), "edge").reshape(-1, length)
        means, jacobians, solutions = zip(
            *(simulation.linearize(self._values, chunk) for chunk in chunks),
            strict=True,
        )
        for solution in solutions:
            if not solution.success:
                raise RuntimeError(f"Cannot predict: {solution.message}")
        shape = np.shape(ts)[:1] + self._experiments[experiment].table.row_shape
        mean, jacobian = np.concatenate(means)[order], np.concatenate(jacobians)[order]
        return mean.reshape(shape), jacobian.reshape(*shape, -1)


def as_dict(arrays: dict[str, Any]) -> dict[str, Any]:
    """The same dict, with Python floats for its scalars."""
    return {
        name: float(value) if np.ndim(value) == 0 else np.array(value)
        for name, value in arrays.items()
    }
