"""From the arguments `noise` and `scale` to a noise model of the data."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._inputs.options import rank
from ..._model.tables import is_table
from ..data.experiment import Experiment, locate
from ..data.measured import Measured
from .base import AbstractNoise, numpy_of
from .counts import NegativeBinomial, Poisson
from .gaussian import Combined, LogNormal, Normal, Proportional

_MODELS = {
    each.name: each
    for each in (Normal, LogNormal, Proportional, Combined, Poisson, NegativeBinomial)
}


def read_noise(
    name: str, scale: Any, experiments: Sequence[Experiment], cells: Measured
) -> AbstractNoise:
    """The noise model `name` on the measured values, after checking them and
    `scale`."""
    if not isinstance(name, str) or name not in _MODELS:
        raise ValueError(f"`noise` must be one of {list(_MODELS)}, but is {name!r}.")
    model, tables = _MODELS[name], [experiment.table for experiment in experiments]
    measured = np.concatenate([table.values[table.present] for table in tables])
    censored = np.concatenate([table.censored[table.present] for table in tables])

    if (refused := model.outside_support(measured, censored)).any():
        raise ValueError(
            f"noise={name!r} needs {model.support}, but `observed` is "
            f"{measured[refused][0]:g} in {locate(experiments, refused)}. Write NaN to "
            "leave it out, pass a `detection_limit`, or choose another noise model."
        )

    group, given = np.zeros(measured.shape, int), None
    if model is Poisson:
        if scale is not None:
            raise ValueError(
                "Poisson noise has no `scale`. For counts that scatter more, pass "
                "noise='negative_binomial'."
            )
        given = np.ones(measured.shape)
    elif isinstance(scale, str):
        if scale != "per_output":
            raise ValueError(
                f"`scale` must be None, 'per_output' or numbers, but is {scale!r}."
            )
        group = cells.output
    elif scale is not None:
        given = (_read_pair if model is Combined else _read_scale)(
            scale, experiments, cells
        )
    if given is None and (no_data := np.bincount(group, ~censored)[group] == 0).any():
        raise ValueError(
            f"Every value is below its limit, from {locate(experiments, no_data)} on, "
            "so their noise cannot be estimated. Pass `scale`."
        )
    return model(np.log(measured) if model.log else measured, censored, group, given)


def _read_pair(scale: Any, experiments: Sequence[Experiment], cells: Measured) -> Any:
    """The known `(a, b)` of combined noise for each value, shape `(values, 2)`."""
    if isinstance(scale, dict) and scale.keys() == {"a", "b"}:
        scale = scale["a"], scale["b"]
    if not rank(scale) or len(scale) != 2:
        raise ValueError(
            "With noise='combined', `scale` is the pair `(a, b)` of the variance "
            "a² + (b·mean)²."
        )
    a, b = (_read_scale(part, experiments, cells) for part in scale)
    return numpy_of(a + b).stack([a, b], axis=-1)


def _read_scale(scale: Any, experiments: Sequence[Experiment], cells: Measured) -> Any:
    """A known `scale`, in any of its accepted forms, as one number for each value."""
    labels = {each.table.labels for each in experiments}
    if len(labels) > 1 and not is_table(scale) and rank(scale) == 1:
        # One for each output, as "per_output" gives them.
        if len(scale) == len(cells.outputs) and not any(
            isinstance(x, dict) for x in scale
        ):
            unmeasured = {name: np.nan for names in labels for name in names}
            scale = unmeasured | dict(zip(cells.outputs, scale, strict=True))
    one_each = (
        isinstance(scale, list | tuple)
        and len(scale) == len(experiments)
        and all(isinstance(part, dict) or np.ndim(part) > 0 for part in scale)
    )
    parts = [
        each.table.for_each_value(scale[k] if one_each else scale, "scale")[
            each.table.present
        ]
        for k, each in enumerate(experiments)
    ]
    if any(isinstance(part, jax.Array) for part in parts):
        return jax.numpy.concatenate(parts)
    given = np.concatenate(parts)
    if (refused := ~(np.isfinite(given) & (given > 0))).any():
        raise ValueError(
            f"`scale` must be positive and finite, but is {given[refused][0]:g} for "
            f"{locate(experiments, refused)}."
        )
    return given
