"""Slices, stacks, reshapes and transposes, applied to NumPy arrays of any objects.

A pass that keeps one object for each entry of an array gets these rules from here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .interpreter import result_type


def rearranged(equation: JaxprEqn, labels: list[np.ndarray]) -> list[np.ndarray]:
    """The results of `equation`, whose primitive is one of `REARRANGING`."""
    result = _RULES[equation.primitive.name](equation, equation.params, *labels)
    results = result if isinstance(result, list) else [result]
    return [np.asarray(x, labels[0].dtype) for x in results]


def _slice(_: JaxprEqn, params: dict, x: np.ndarray) -> Any:
    strides = params["strides"] or (1,) * x.ndim
    ranges = params["start_indices"], params["limit_indices"], strides
    return x[tuple(map(slice, *ranges))]


def _broadcast(_: JaxprEqn, params: dict, x: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
    shape = params["shape"]
    return np.broadcast_to(
        x.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape
    )


def _reshape(equation: JaxprEqn, params: dict, x: np.ndarray) -> np.ndarray:
    order = params.get("dimensions") if equation.primitive.name == "reshape" else None
    return (x if order is None else x.transpose(order)).reshape(
        result_type(equation).shape
    )


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, p, *xs: np.concatenate(xs, p["dimension"]),
    "copy": _reshape,
    "reshape": _reshape,
    "rev": lambda _, p, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "split": lambda _, p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": _reshape,
    "stack": lambda _, p, *xs: np.stack(xs, p["axis"]),
    "tile": lambda _, p, x: np.tile(x, p["reps"]),
    "transpose": lambda _, p, x: x.transpose(p["permutation"]),
    "unstack": lambda _, p, x: list(np.moveaxis(x, p["axis"], 0)),
}
REARRANGING = frozenset(_RULES)
