"""The negative log-likelihood as a JAX function."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .data.arguments import as_mapping
from .data.experiment import Experiment, read_experiments, titles
from .data.measured import Measured
from .noise import read_noise
from .parameters import for_each_experiment, read_names
from .prediction.batching import build_simulation
from .prediction.settings import (
    as_known,
    check_option_names,
    default_rtol,
    known_values,
)


def negative_log_likelihood(
    f: Callable,
    data: Experiment | Sequence[Experiment],
    params: Mapping[str, Any],
    *,
    noise: str = "normal",
    scale: Any = None,
    individual: str | Iterable[str] = (),
    **options: Any,
) -> Float[Array, ""]:
    """The loss that `fit` minimizes, for your own optimizer or sampler.

    It works under `jit`, `vmap` and `grad`, in `params` and in `scale`. It is infinite
    where the solve fails, or predicts what the noise model cannot produce.

    Args:
        f: The model, `f(t, y, params)`.
        data: An `Experiment`, or a list of them.
        params: A dict of numbers or arrays, on their natural scale.
        noise: As for `fit`.
        scale: As for `fit`. Left out, it is the most likely one for these `params`.
            "combined" and "negative_binomial" have no formula for that, and need it.
        individual: The names in `params` with the experiments along a first axis.
        **options: Passed to `solve`.

    Returns:
        A scalar, with every normalizing constant.

    Examples:
        >>> import jax
        >>> import spidec_jax as sp
        >>> data = sp.Experiment([0, 1, 2, 3], [100, 58, 39, 21], y0=100.0)
        >>> def decay(t, y, p):
        ...     return -p["k"] * y
        >>> def loss(params):
        ...     return sp.negative_log_likelihood(decay, data, params, noise="poisson")
        >>> value, gradient = jax.value_and_grad(loss)({"k": 0.5})
        >>> print(f"{value:.2f} {gradient['k']:.1f}")
        11.53 -2.2
    """
    check_option_names(options, "negative_log_likelihood")
    params, experiments = as_mapping(params, "params"), read_experiments(data)
    cells = Measured.of(experiments)
    model = read_noise(noise, scale, experiments, cells)
    if model.given is None and not model.has_jax_estimate:
        raise ValueError(
            f"noise={noise!r} needs its {model.scale_name} here: pass `scale=`, such "
            "as the `scale` of a fit."
        )
    individual_values = {
        name: jnp.asarray(
            for_each_experiment(params[name], name, titles(experiments)), float
        )
        for name in read_names(individual, "individual", params)
    }
    shared = as_known(
        {k: x for k, x in params.items() if k not in individual_values}, "params"
    )
    simulation = build_simulation(
        f,
        experiments,
        {name: x[0] for name, x in individual_values.items()},
        [known_values(each, shared, params) for each in experiments],
        model.log,
        options,
    )
    mean, solved = simulation(individual_values, simulation.schedule(cells.ts))
    mean = jnp.asarray(mean)[cells.index]
    scales = model.estimate_scale(mean, default_rtol()) if model.given is None else None
    loss = jnp.sum(model.nll(mean, model.scale(scales)))
    return jnp.where(solved.all() & jnp.isfinite(loss), loss, jnp.inf)
