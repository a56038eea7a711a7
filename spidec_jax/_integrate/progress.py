"""A progress bar that compiled code updates through host callbacks."""

import threading
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array
from tqdm import tqdm

from .._xla.lanes import Lanes, anywhere

Progress = Callable[[Lanes, Lanes, Array], None]
"""Called with the fractions of the span done before and after a step, and the mask of
running lanes."""


class Bar:
    """A bar that opens at its first update and closes when full, so it is reusable."""

    def __init__(self, total: int, unit: str) -> None:
        self._total, self._unit = total, unit
        self._bar: tqdm | None = None
        self._lock = threading.Lock()

    def _add(self, amount: int, finished: bool) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(total=self._total, unit=self._unit)
            self._bar.update(min(int(amount), self._total - self._bar.n))
            if finished or self._bar.n >= self._total:
                self._bar.close()
                self._bar = None

    def advance(self, amount: int) -> None:
        """Advance the bar from Python."""
        self._add(amount, False)

    def add(self, amount: Array) -> None:
        """Advance the bar from compiled code."""
        jax.debug.callback(self._add, amount, False)

    def follow(self, before: Lanes, after: Lanes, running: Array) -> None:
        """Track the slowest lane's share of the time span."""
        old, new = (
            jnp.floor(self._total * x.min()).astype(int) for x in (before, after)
        )
        finished = ~running.any()
        lax.cond(
            anywhere((new > old) | (finished & (old < self._total))),
            lambda: jax.debug.callback(self._add, new - old, finished),
            lambda: None,
        )
