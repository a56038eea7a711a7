"""What the solves of a fit are given: their options, and the values that are known."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._model.args import as_args
from ..._model.layout import as_array, is_number_list
from ..data.experiment import Experiment

# A wild trial point can make any model stiff. This bounds the time lost on it.
_MAX_STEPS = 10_000
_TIMES_BLURRED, _TIMES_LOST = 2e-3, 0.1  # As shares of the gaps between times.
_RESERVED_OPTIONS = {
    "args": "the model receives the parameters and the experiment's `constants`",
    "doses": "pass it to `Experiment`",
    "throw": "a failed solve counts as an infinite loss",
}


def default_rtol() -> float:
    """Tighter than that of `solve`: the search compares losses that differ little."""
    return 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-5


def rtol_of(options: Mapping[str, Any]) -> float:
    return default_rtol() if options.get("rtol") is None else float(options["rtol"])


def as_known(values: Mapping[str, Any], what: str) -> dict[str, Any]:
    """With tables and lists of numbers as arrays."""
    return {
        name: as_array(x) if type(x) is list and is_number_list(x) else x
        for name, x in as_args(dict(values), what).items()
    }


def known_in(
    experiment: Experiment, fixed: dict[str, Any], params: Mapping[str, Any]
) -> dict[str, Any]:
    for name in experiment.constants.keys() & params.keys():
        raise ValueError(
            f"{name!r} is in both `params` and `constants`. Remove one of the two."
        )
    return as_known(experiment.constants, "constants") | fixed


def read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    for name, reason in _RESERVED_OPTIONS.items():
        if name in options:
            raise TypeError(f"`{name}` is not an option here: {reason}.")
    options = {name: value for name, value in options.items() if value is not None}
    if "atol" in options:
        options["atol"] = as_args(options["atol"], "atol")
    if "dt" in options:
        return options | {"dt": float(options["dt"])}
    return {"rtol": default_rtol(), "max_steps": _MAX_STEPS} | options


def check_resolution(experiments: Sequence[Experiment]) -> None:
    """Times far from zero, such as seconds since 1970, lose their gaps in float32."""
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
    if worst > _TIMES_LOST:
        raise ValueError(text)
    if worst > _TIMES_BLURRED:
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def with_jumps(options: dict[str, Any], experiment: Experiment) -> dict[str, Any]:
    if "jump_ts" not in options:
        return options
    jump_ts = experiment.table.clock.count(options["jump_ts"], "jump_ts")
    return options | {"jump_ts": np.atleast_1d(jump_ts)}
