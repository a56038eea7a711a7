"""Infusions against closed forms: values, derivatives and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

from ..common import absorption, infused, logistic
from .jacobians import with_jacobian

# Each is (times, durations). They share their shapes, and so their compiled programs.
REGIMENS = {
    "repeated": ([0.5, 2.5, 4.5], [1, 1, 1]),
    "overlapping and unsorted": ([1.25, 0.5, 1], [0.5, 5, 2.5]),
    "back to back": ([0.5, 1.5, 3.5], [1, 2, 0.25]),
    "together": ([0.5, 0.5, 1], [1, 3, 2.5]),
    "with a bolus at an end": ([0.5, 1.5, 3.25], [1, 0, 1]),
    "with a bolus at a start": ([0.5, 0.5, 3.25], [1, 0, 1]),
    "ending at a jump": ([0.5, 1, 2.75], [2.25, 0.5, 1]),
    "from before the start, and past the end": ([-1, -3, 5], [2.5, 1, 4]),
    "from the start": ([0, -1, 3], [1, 1, 1]),
    "with edges at saves": ([1, 2, 4.5], [1, 4, 1.5]),
}
TS, AMOUNTS, JUMP = np.array([0.0, 2, 6]), np.array([3.0, 1, 2]), 2.75


def inputs_of(name):
    times, durations = (np.array(x, float) for x in REGIMENS[name])
    return times, AMOUNTS, durations, 0.7, JUMP


def switched(t, y, args):
    """The second component sees the jump, and the first one the doses."""
    k, jump = args
    return jnp.array([-k * y[0], jnp.where(t > jump, -y[1], 0)])


def solved(options, times, amounts, durations, k, jump):
    doses = times, jnp.outer(amounts, jnp.array([1, 0])), durations
    options = options | {"doses": doses, "jump_ts": [jump]}
    return sp.solve(switched, [0, 1], TS, (k, jump), **options).ys


def exact(inputs):
    times, amounts, durations, k, jump = inputs
    level = infused(TS, times, amounts, durations, k)
    return jnp.stack([level, jnp.exp(-jnp.maximum(TS - jump, 0))], axis=1)


@pytest.mark.parametrize(
    ("differentiate", "options"),
    [
        (jax.jacrev, {"solver": sp.ImplicitSPIDeC(), "rtol": 1e-9}),
        (jax.jacfwd, {"dt": 0.05}),
    ],
    ids=["implicit-adjoint", "explicit-fixed-forward"],
)
def test_values_and_derivatives_in_time_amount_and_duration(differentiate, options):
    ours = with_jacobian(lambda x: solved(options, *x), differentiate)
    closed = with_jacobian(exact)
    for name in REGIMENS:
        found, expected = (jax.tree.leaves(x(inputs_of(name))) for x in (ours, closed))
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6, err_msg=name)


def test_float32_delivers_the_whole_amount_however_brief_or_late():
    def total(start, duration):
        doses = start[None] + 1, np.float32([5]), duration
        ts = start + np.float32([0, 3])
        return sp.solve(logistic, np.float32(0), ts, 0.0, doses=doses, throw=False)

    starts = np.float32([0, 0, 1900, 1900, 1900, -1, 0, 0])
    durations = np.float32([1, 0, 0.3, 1e-3, 1e-6, 1e-30, -1, np.nan])
    sol = jax.jit(jax.vmap(total))(starts, durations)
    assert sol.ys.dtype == np.float32
    np.testing.assert_allclose(sol.ys[:6, -1], 5, rtol=1e-4)
    assert sol.success.tolist() == [True] * 6 + [False] * 2
    assert all("durations in doses must be finite" in x for x in sol.message[6:])


def rate_of_loss(t, y, k):
    return {"gut": 0.0, "blood": -k}


def test_a_per_capita_model_with_a_dict_state_in_both_directions():
    def run(ts, amount=4.0):
        doses = [1, 2], [{"gut": 1, "blood": amount}, {"gut": 2, "blood": 0}], 2
        y0 = {"gut": 0, "blood": 0}
        return sp.solve(sp.PerCapita(rate_of_loss), y0, ts, 0.5, doses=doses).ys

    ys = run([0, 2.5, 5])
    np.testing.assert_allclose(ys["gut"], [0, 1.25, 3], rtol=1e-5)
    level = infused(np.array([0, 2.5, 5]), *np.array([[1.0], [4], [2]]), 0.5)
    np.testing.assert_allclose(ys["blood"], level, rtol=1e-5)
    # Backwards, each covers the same times, and is added as the solve passes.
    ys = run([5, 2.5, 0])
    np.testing.assert_allclose(ys["gut"], [0, 1.75, 3], rtol=1e-5)
    level = infused(np.array([0, 2.5, 5]), *np.array([[2.0], [4], [2]]), -0.5)
    np.testing.assert_allclose(ys["blood"], level, rtol=1e-5)
    with pytest.raises(ValueError, match=r"dose at t = 1 makes y\['blood'\]"):
        run([0, 2.5, 5], np.nan)


def test_a_fit_recovers_a_duration():
    ts, times = np.array([0.5, 1, 2, 3, 4.5, 5, 7, 9]), np.array([0.0, 4])
    observed = infused(ts, times, np.full(2, 10.0), np.full(2, 1.5), 0.4)
    doses = times, [10, 10], lambda p: p["duration"]
    data = sp.Experiment(ts, observed, 0.0, t0=0, doses=doses)
    guess = {"k": 0.3, "duration": 1.2}
    result = sp.fit(lambda t, y, p: -p["k"] * y, data, guess, scale=0.01)
    assert result.params == pytest.approx({"k": 0.4, "duration": 1.5}, rel=1e-4)


TWO = [0, 12], [[5, 0], [5, 0]]
ROWS = [(0, 5), (12, 5), (24, 5)]


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        ((*TWO, [1, -2]), r"not negative.*durations\[1\] is -2"),
        ((*TWO, np.nan), "must be finite.*durations is nan"),
        ((*TWO, [np.inf, 1]), r"must be finite.*durations\[0\] is inf"),
        ((*TWO, [1, 2, 3]), r"one for each time: shape \(2,\), not \(3,\)"),
        ((*TWO, [1]), "one for each time"),
        ((*TWO, [1, None]), "0 (for|gives) a bolus"),
        ((*TWO, 1, 1), r"\(times, amounts, durations\)"),
        (ROWS, r"\(time, amount\) rows"),
        (tuple(ROWS), r"\(time, amount\) rows"),
        (list(map(list, ROWS)), r"\(time, amount\) rows"),
        ([(*row, 1) for row in ROWS], r"\(time, amount\) rows"),
        ([(t, [amount, 0], 1) for t, amount in ROWS], r"\(time, amount\) rows"),
    ],
)
def test_bad_doses_are_refused(doses, message):
    with pytest.raises(ValueError, match=message):
        sp.solve(absorption, [0, 0], [0, 30], [1, 0.1], doses=doses)
    with pytest.raises((TypeError, ValueError), match=message):
        sp.Experiment([1], [1], [0, 0], t0=0, doses=doses)
