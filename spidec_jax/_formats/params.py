"""Checking the values that a user gives in place of a file's."""

import difflib
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._fit.data.arguments import as_mapping

Params = Mapping[str, Any] | None

_FLOAT32_RANGE = 1e31
"""It leaves a value seven decades in which to change."""


def read_params(params: Any, known: Container[str]) -> dict[str, Any]:
    """`params` as a dict, in which each `known` name has one number."""
    params = as_mapping({} if params is None else params, "params")
    for name, value in ((k, x) for k, x in params.items() if k in known):
        if not jnp.isscalar(value) or isinstance(value, str):
            raise ValueError(
                f"params[{name!r}] must be one number, but is {value!r}. For a batch, "
                "use `jax.vmap`."
            )
    return params


def check_numbers(
    numbers: Mapping[str, Any], terms: Callable[[], Iterable[float]] = tuple
) -> None:
    """Refuse a missing value; and in float32, one so near its ends that it would be
    lost. `terms` gives the sizes of the model's terms, which only float32 needs."""
    floats = {name: x for name, x in numbers.items() if isinstance(x, float)}
    for name in (name for name, x in floats.items() if math.isnan(x)):
        raise ValueError(f"{name!r} has no value. Give it one in `params`.")
    if jnp.result_type(float) != jnp.float32:
        return
    sizes = [(repr(k), abs(x)) for k, x in floats.items() if x and math.isfinite(x)]
    for what, size in sizes + [("A term of the model", x) for x in terms()]:
        if not 1 / _FLOAT32_RANGE < size < _FLOAT32_RANGE:
            raise ValueError(
                f"{what} is of size {size:.0e}, which is beyond the safe range of "
                "float32. Turn on float64: jax.config.update('jax_enable_x64', True)."
            )


def as_vector(numbers: Sequence[Any]) -> Any:
    """On the host, but for the traced ones, so that hundreds cost no compiling."""
    traced = {k: x for k, x in enumerate(numbers) if isinstance(x, Tracer)}
    vector = np.array([0 if k in traced else x for k, x in enumerate(numbers)], float)
    return _with_entries(vector, traced) if traced else vector


@jax.jit
def _with_entries(vector: jax.Array, entries: dict[int, jax.Array]) -> jax.Array:
    values = jnp.array(list(entries.values()), vector.dtype)
    return vector.at[np.array(list(entries))].set(values)


def suggestion(name: Any, known: Iterable[str]) -> str:
    """A sentence with the `known` names that are like `name`, if there are any."""
    ids = [x for x in known if "(" not in x]
    close = [x for x in ids if x.endswith(f".{name}") or x.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), ids)
    return f" Did you mean {' or '.join(map(repr, close[:3]))}?" * bool(close)
