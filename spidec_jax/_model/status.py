"""How a solve can end, and what to tell the user."""

import collections
import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._xla.lanes import anywhere
from .layout import Layout

Statuses = Int[Array, "size lanes"]
"""A `Status` for each component."""


class Status(enum.IntEnum):
    """The outcome of a step or solve. Where several apply, the highest is reported."""

    SUCCESS = 0
    TOO_MANY_STEPS = enum.auto()
    TOO_STIFF = enum.auto()
    STALLED = enum.auto()
    NEWTON_FAILED = enum.auto()
    NOT_FINITE = enum.auto()
    BLOW_UP = enum.auto()
    # From here on, no smaller step can help.
    UNDEFINED = enum.auto()
    CHATTERS = enum.auto()
    ENDLESS_EVENTS = enum.auto()
    UNDERFLOW = enum.auto()
    NOT_CONSERVED = enum.auto()
    CROSSES_ZERO = enum.auto()
    # From here on, the input is at fault.
    BAD_CONDITION = enum.auto()
    BAD_RESET = enum.auto()
    BAD_DOSE = enum.auto()
    NEGATIVE_START = enum.auto()
    NON_FINITE_START = enum.auto()
    TOLERANCE_TOO_TIGHT = enum.auto()
    BAD_TOLERANCE = enum.auto()
    BAD_MAX_DT = enum.auto()
    BAD_DURATION = enum.auto()
    BAD_EVENT_TIMES = enum.auto()
    BAD_TIMES = enum.auto()


_SIGNED_ADVICE = (
    "If it may be negative, mark it False in the solver's positive= mask; "
    "for an SBML file, name it in signed=."
)
_NAN_ADVICE = (
    "Check args for NaN, and f for 0/0, log(0) or the root of a negative number."
)
MESSAGES = {
    Status.SUCCESS: "The solve reached its last time.",
    Status.TOO_MANY_STEPS: (
        "Too many steps: max_steps ran out at t = {time}. Raise max_steps or loosen "
        "rtol. If a small component is only rounding noise, set atol above it. In "
        "float32, try float64: jax.config.update('jax_enable_x64', True)."
    ),
    Status.TOO_STIFF: (
        "Too many steps: at t = {time} the model looks stiff, and max_steps is not "
        'enough. Pass solver=ImplicitSPIDeC() or solver="auto", or raise max_steps.'
    ),
    Status.STALLED: (
        "The step size fell to the resolution of time at t = {time}, limited by "
        "{name}. If f jumps there, list the time in jump_ts. Otherwise loosen rtol, "
        "set atol, or use float64. A stiff model also needs ImplicitSPIDeC()."
    ),
    Status.NEWTON_FAILED: (
        "Newton's iteration did not converge in the step from t = {time}. Use a "
        "smaller dt, or leave dt out for adaptive steps."
    ),
    Status.NOT_FINITE: (
        "f returned NaN or infinity for {name} just after t = {time}. "
        + _NAN_ADVICE
        + " With fixed steps, dt may be too large."
    ),
    Status.UNDEFINED: "f returned NaN for {name} at t = {time}. " + _NAN_ADVICE,
    Status.CHATTERS: (
        "Too many steps: a switch in f chatters, flipping without end near t = {time}. "
        "Make it smooth, as with a steep jax.nn.sigmoid. If this many flips are "
        "intended, raise max_steps."
    ),
    Status.ENDLESS_EVENTS: (
        "Too many steps: events fire without end near t = {time}. Make `then` move "
        "the state well away from the zero of `when`, or add an event that ends the "
        "solve before. If this many firings are intended, raise max_steps."
    ),
    Status.BLOW_UP: (
        "The solution blows up: {name} grows without bound near t = {time}. Check "
        "the model's signs and parameters, or stop earlier. With fixed steps, dt "
        "may be too large."
    ),
    Status.UNDERFLOW: (
        "At t = {time}, {name} depends on a value that fell below the float range, "
        "and f is not linear in that value. In float32, use float64: "
        "jax.config.update('jax_enable_x64', True). Otherwise make its logarithm the "
        "state, and mark that False in the solver's positive= mask."
    ),
    Status.NOT_CONSERVED: (
        "The model does not conserve a total that includes {name}, as seen at "
        "t = {time}. Correct or remove that row of conserve=."
    ),
    Status.CROSSES_ZERO: (
        "The model drives {name} through zero to negative values near t = {time}: "
        "f is negative where it is zero. Make its outflow vanish at zero. "
        + _SIGNED_ADVICE
    ),
    Status.BAD_CONDITION: "The condition of an event is NaN at t = {time}. "
    + _NAN_ADVICE,
    Status.BAD_RESET: (
        "The event at t = {time} makes {name} negative or not finite. Check the state "
        "that its `then` returns. " + _SIGNED_ADVICE
    ),
    Status.BAD_DOSE: (
        "The dose at t = {time} makes {name} negative or not finite. Check the "
        "amounts in doses. " + _SIGNED_ADVICE
    ),
    Status.NEGATIVE_START: (
        "The start y0 is negative in component {name}. Start it at zero or above. "
        + _SIGNED_ADVICE
    ),
    Status.NON_FINITE_START: (
        "The start y0 is not finite (NaN or infinity) in component {name}. Give it a "
        "finite value."
    ),
    Status.TOLERANCE_TOO_TIGHT: (
        "rtol is below what the state's precision can meet: the least is 5e-7 in "
        "float32 and 1e-15 in float64. Loosen rtol, or turn on float64 with "
        "jax.config.update('jax_enable_x64', True) and pass y0 as float64."
    ),
    Status.BAD_TOLERANCE: (
        "Bad tolerance: rtol must be positive and below 1, and atol finite and not "
        "negative. Leave them out for the defaults."
    ),
    Status.BAD_MAX_DT: "max_dt must be a positive number. Leave it out for no limit.",
    Status.BAD_DURATION: (
        "The durations in doses must be finite and not negative; 0 gives a bolus."
    ),
    Status.BAD_EVENT_TIMES: "jump_ts or the times in doses hold NaN. Remove it.",
    Status.BAD_TIMES: (
        "The times ts must be finite and sorted, either increasing or decreasing. "
        "Sort them, and remove any NaN."
    ),
}


def flag(*cases: tuple[Array, Status]) -> Array:
    """The highest status whose condition holds."""
    codes = (jnp.where(holds, np.int32(code), np.int32(0)) for holds, code in cases)
    return functools.reduce(jnp.maximum, codes)


class Report(NamedTuple):
    """How each solve ended: its `Status`, the component at fault, and the time."""

    status: Int[Array, "*batch"]
    component: Int[Array, "*batch"]
    time: Float[Array, "*batch"]

    def messages(self, layout: Layout) -> np.ndarray:
        status, component, time = map(np.asarray, self)
        texts = np.full(status.shape, MESSAGES[Status.SUCCESS], dtype=object)
        for member in map(tuple, np.argwhere(status)):
            name = layout.name(int(component[member]))
            texts[member] = self.text(int(status[member]), name, float(time[member]))
        return texts

    @staticmethod
    def text(status: int, name: str, time: float) -> str:
        return MESSAGES[Status(status)].format(name=name, time=f"{time:.7g}")

    def causes(self, layout: Layout) -> list[str]:
        """For each cause in a batch, how many members failed and the first message."""
        status, lines = np.asarray(self.status), []
        counts = collections.Counter(status[status != 0].tolist())
        for cause, count in counts.most_common():
            member, text = self._first(status == cause, layout)
            lines.append(f"{count:,} failed like member {member}: {text}")
        return lines

    def _first(self, chosen: np.ndarray, layout: Layout) -> tuple[str, str]:
        """The index and the message of the first member that is `chosen`."""
        member = tuple(map(int, np.argwhere(chosen)[0]))
        one = self._make(np.asarray(x)[member] for x in self)
        return ", ".join(map(str, member)), one.messages(layout).item()

    def raise_failure(self, layout: Layout) -> None:
        status = np.asarray(self.status)
        if not status.any():
            return
        member, text = self._first(status != 0, layout)
        if member:
            count = np.count_nonzero(status)
            text = f"{count} of {status.size} solves failed. Member {member}: {text}"
        bad_input = status[status != 0][0] >= Status.BAD_CONDITION
        raise (ValueError if bad_input else RuntimeError)(text)

    def runtime_check(self, layout: Layout) -> Float[Array, ""]:
        """Return 1, or raise at run time if any solve failed.

        Multiply the results by this value, or the compiler removes the check.
        """
        one = np.ones((), self.time.dtype)

        def on_host(report: Report) -> np.ndarray:
            report.raise_failure(layout)
            return np.ones(np.shape(report.status), one.dtype)

        def fail(report: Report) -> Array:
            shape = jax.ShapeDtypeStruct(report.status.shape, one.dtype)
            ones = jax.pure_callback(
                on_host, shape, report, vmap_method="broadcast_all"
            )
            return ones.min()

        failed = anywhere(self.status != 0)
        return lax.cond(failed, fail, lambda _: one, lax.stop_gradient(self))


def checked_derivative(failed: Array, dtype: np.dtype, throw: bool) -> Array:
    """1 in each lane; NaN where the derivative `failed`, or an error if `throw`."""
    ones = jnp.where(failed, np.nan, jnp.ones(failed.shape, dtype))

    def on_host(_: np.ndarray) -> np.ndarray:
        raise RuntimeError(
            "Too many steps: the solve succeeded, but max_steps ran out in its "
            "derivative, which can vary where the solution is constant. Raise "
            'max_steps. If the model has fast modes, pass solver="auto".'
        )

    def fail(ones: Array) -> Array:
        return jax.pure_callback(on_host, ones, ones, vmap_method="broadcast_all")

    return lax.cond(anywhere(failed), fail, lambda x: x, ones) if throw else ones
