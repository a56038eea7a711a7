"""The stops and inflows that infusions give, without solving anything."""

import jax
import numpy as np
import pytest

from spidec_jax._inputs.doses import Doses
from spidec_jax._integrate.schedule import make_schedule
from spidec_jax._model.status import Status
from spidec_jax._xla.lanes import drop_lane


@jax.jit
def schedule_of(ts, *doses):
    schedule, refusal = make_schedule(ts, None, Doses(*doses))
    return drop_lane(schedule), refusal


def many_doses(dtype):
    """Amounts over twenty decades, and durations down to less than the clock's tick."""
    rng = np.random.default_rng(0)
    times = 1900 + rng.uniform(1, 999, 1000)
    amounts = 10 ** rng.uniform(-10, 10, (1000, 1))
    durations = 10 ** rng.uniform(-15, 0, 1000) * (rng.random(1000) > 0.1)
    durations[:100] = rng.uniform(0, 1, 100)
    return [x.astype(dtype) for x in (times, amounts, durations)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("ts", [[1900, 2901], [2901, 1900]], ids=["forward", "back"])
def test_every_amount_arrives_and_nothing_flows_between_infusions(dtype, ts):
    times, amounts, durations = many_doses(dtype)
    schedule, refusal = jax.device_get(
        schedule_of(np.array(ts, dtype), times, amounts, durations)
    )
    assert refusal == 0 and schedule.inflows.dtype == dtype
    edges = schedule.direction * (np.stack([times, times + durations]) - dtype(ts[0]))
    first, last = np.sort(edges, axis=0)
    stops = schedule.stops[np.isfinite(schedule.stops)]
    np.testing.assert_array_equal(stops, np.unique(edges))

    running = (first <= stops[:, None]) & (stops[:, None] < last)
    rates = amounts[:, 0] / np.where(first < last, last - first, 1).astype(float)
    inflows = schedule.direction * schedule.inflows[1 : len(stops) + 1, 0]
    rounding = 10 * np.finfo(dtype).eps
    np.testing.assert_allclose(inflows, running @ rates, rtol=rounding)
    boluses = ((first == last) & (first == stops[:, None])) @ amounts
    np.testing.assert_allclose(schedule.amounts[: len(stops)], boluses, rtol=rounding)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_a_traced_bad_duration_is_refused(bad):
    times, amounts, durations = many_doses(float)
    durations[3] = bad
    _, refusal = schedule_of(np.array([1900.0, 2901]), times, amounts, durations)
    assert refusal == Status.BAD_DURATION
