"""The solver options of a fit, and the known values that its model receives."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._model.args import as_args
from ..._model.layout import as_array, is_number_list
from ..._solve import solve
from ..data.experiment import Experiment

_MAX_STEPS = 10_000
"""A trial point far from the optimum can make any model stiff. This bounds its cost."""
_TIME_ROUNDING_WARNING = 2e-3
"""Warn if rounding moves a time by more than this fraction of the gaps around it."""
_TIME_ROUNDING_ERROR = 0.1
"""Raise if rounding moves a time by more than this fraction of those gaps."""
_RESERVED_OPTIONS = {
    "args": "the model receives the parameters and the experiment's `constants`",
    **dict.fromkeys(("y0", "ts", "doses"), "pass it to `Experiment`"),
    "throw": "a failed solve counts as an infinite loss",
}


def default_rtol() -> float:
    """Tighter than that of `solve`: the search compares losses that differ little."""
    return 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-5


def fit_rtol(options: Mapping[str, Any]) -> float:
    return default_rtol() if options.get("rtol") is None else float(options["rtol"])


def as_known(values: Mapping[str, Any], what: str) -> dict[str, Any]:
    """`values` with its tables and lists of numbers as arrays."""
    return {
        name: as_array(x) if type(x) is list and is_number_list(x) else x
        for name, x in as_args(dict(values), what).items()
    }


def known_values(
    experiment: Experiment, fixed: dict[str, Any], params: Mapping[str, Any]
) -> dict[str, Any]:
    """The experiment's constants together with the `fixed` parameters."""
    for name in experiment.constants.keys() & params.keys():
        raise ValueError(
            f"{name!r} is in both `params` and `constants`. Remove one of the two."
        )
    return as_known(experiment.constants, "constants") | fixed


def check_option_names(options: Mapping[str, Any], caller: str) -> None:
    """Refuse keywords that `caller` cannot pass on to `solve`."""
    for name in options:
        if reason := _RESERVED_OPTIONS.get(name):
            raise TypeError(f"`{name}` is not an option of `{caller}`: {reason}.")
        if name not in inspect.signature(solve).parameters:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")


def read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for `solve`, with the defaults of a fit."""
    # A NumPy scalar would be traced, and `dt` and `max_steps` must be concrete.
    options = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in options.items()
        if value is not None
    }
    if "atol" in options:
        options["atol"] = as_args(options["atol"], "atol")
    if "dt" in options:
        return options | {"dt": float(options["dt"])}
    return {"rtol": default_rtol(), "max_steps": _MAX_STEPS} | options


def check_resolution(experiments: Sequence[Experiment]) -> None:
    """Warn or raise if float32 cannot resolve the times, as with Unix timestamps."""
    dtype, worst = jnp.result_type(float), 0.0
    for each in experiments if dtype != np.float64 else ():
        if len(ts := np.unique(np.append(each.ts, each.t0))) > 1:
            gaps = np.pad(np.diff(ts), 1, "edge")
            gaps = np.maximum(np.maximum(gaps[1:], gaps[:-1]), np.median(gaps))
            worst = max(worst, (np.abs(ts.astype(dtype) - ts) / gaps).max())
    text = (
        f"In {dtype} the times move by up to {worst:.2g} of the gaps between them. "
        "Count them from the start, give them as dates, or turn on float64: "
        "jax.config.update('jax_enable_x64', True)."
    )
    if worst > _TIME_ROUNDING_ERROR:
        raise ValueError(text)
    if worst > _TIME_ROUNDING_WARNING:
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def with_jumps(options: dict[str, Any], experiment: Experiment) -> dict[str, Any]:
    """`options` with `jump_ts` converted to the experiment's time axis."""
    if "jump_ts" not in options:
        return options
    jump_ts = experiment.table.clock.count(options["jump_ts"], "jump_ts")
    return options | {"jump_ts": np.atleast_1d(jump_ts)}
