"""A batch equals its members, on any number of devices."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import problems

from .common import absorption, absorption_exact, every_gradient, infused

SEIR, TS = problems.seir(), np.linspace(0, 60, 7)
RATES = SEIR.args * np.random.default_rng(0).uniform(0.5, 2, (7, len(SEIR.args)))


def test_batch_in_uneven_chunks_equals_single_solves(capsys):
    options = {"solver": sp.ImplicitSPIDeC(), "doses": ([20], [[0.3, 0, 0, 0]])}
    batch = sp.solve_batch(
        SEIR.f,
        SEIR.y0,
        TS,
        RATES,
        in_axes=(None, 0),
        chunk_size=3,
        progress=True,
        **options,
    )
    singles = [sp.solve(SEIR.f, SEIR.y0, TS, rates, **options).ys for rates in RATES]
    assert batch.success.all()
    np.testing.assert_allclose(batch.ys, singles, rtol=1e-8)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.main_path
def test_nested_vmap_over_starts_times_and_tolerances():
    def end(y0, t1):
        f = lambda t, y, args: y * (1 - y)  # noqa: E731
        return sp.solve(f, y0, jnp.array([0, t1 / 2, t1]), rtol=1e-9 * t1).ys[1]

    y0, t1 = np.array([0.1, 0.5, 2.0]), np.array([1.0, 4.0])
    ys = jax.vmap(jax.vmap(end, (None, 0)), (0, None))(y0, t1)
    np.testing.assert_allclose(
        ys, 1 / (1 + np.outer(1 / y0 - 1, np.exp(-t1 / 2))), rtol=1e-7
    )


def test_large_states_and_mapped_parameters_in_a_dict():
    args = {"k": [1, 2, 3], "floor": 0.0}
    sol = sp.solve_batch(
        lambda t, y, p: p["floor"] - p["k"] * y,
        np.ones((600, 3)),
        [0, 1],
        args,
        in_axes=(1, {"k": 0, "floor": None}),
    )
    np.testing.assert_allclose(
        sol.ys[:, -1], np.exp(-np.outer(args["k"], np.ones(600)))
    )


@every_gradient(dt=0.02)
def test_failed_members_leave_the_others_values_and_gradient_alone(wrap, options):
    def loss(k, y0):
        f = wrap(lambda t, y, k: k * y**2, k)
        sol = sp.solve_batch(f, y0, [0, 0.5, 1], k, **options)
        return jnp.where(sol.success[:, None], sol.ys, 0).sum(), sol

    y0 = np.array([0.1, np.nan, -1.0, 5.0, 0.3])
    gradient, sol = jax.grad(loss, has_aux=True)(1.0, y0)
    ts, good = np.array([0, 0.5, 1]), y0[[0, 4], None]
    exact = good / (1 - good * ts)
    np.testing.assert_allclose(sol.ys[np.array([0, 4])], exact, rtol=1e-6)
    assert gradient == pytest.approx((ts * exact**2).sum(), rel=1e-6)
    assert sol.success.tolist() == [True, False, False, False, True]
    assert sol.stats["num_steps"][1:3].tolist() == [0, 0]
    for message, cause in zip(
        sol.message[1:4], ["not finite", "negative", "blows up"], strict=True
    ):
        assert cause in message


@pytest.mark.parametrize("inputs", [1, 20])
def test_a_failed_member_has_no_forward_derivative(inputs):
    def ends(k):
        def f(t, y, k):
            return k.sum() * y**2

        y0 = np.array([0.5, 5.0])
        return sp.solve_batch(f, y0, [0, 0.1, 1], k, in_axes=(0, None)).ys

    slopes = jax.jvp(ends, (np.ones(inputs) / inputs,), (np.eye(inputs)[0],))[1]
    assert slopes[0, -1] == pytest.approx(1, rel=1e-5)
    assert (slopes[1] == 0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y0": 1.0}, "no axis 0"),
        ({"in_axes": 0}, "Give a pair"),
        ({"in_axes": (0, {"k": 0}), "args": {"k": [1, 2], "c": 1}}, r"keys \['c'\]"),
        ({"in_axes": (0, 0), "args": {"k": [1, 2], "c": 1.0}}, r"\['c'\] of shape"),
        ({"in_axes": (0, 0), "args": [1, 2, 3]}, r"lengths \[2, 3\]"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"devices": 99}, "devices must be"),
        ({"tol": 1e-3}, "no option 'tol'"),
        ({"y0": [1, -1], "throw": True}, "Member 1: The start y0 is negative"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sp.solve_batch(
            **{"f": lambda t, y, args: -y, "y0": [1, 2], "ts": [0, 1]} | change
        )


def decay(t, y, k):
    return -k * y


def test_members_have_their_own_save_times_doses_and_jumps():
    """With nothing else mapped, and enough members to be solved in pieces."""
    rng, members = np.random.default_rng(0), 1100
    ts = np.cumsum(rng.uniform(0.5, 2, (members, 3)) * [[0, 1, 1]], axis=1)
    times, given = rng.uniform(0, 2, (members, 2)), rng.uniform(1, 2, (members, 2))
    sol = sp.solve_batch(
        absorption,
        [0, 0],
        ts,
        [1.0, 0.1],
        in_axes=(None, None),
        doses=(times, np.stack([given, 0 * given], axis=-1)),
        jump_ts=ts[:, 1:2] / 2,
        rtol=1e-9,
    )
    since = np.maximum(ts[:, :, None] - times[:, None], 0)
    each = absorption_exact(since, [1, 0]) * (given[:, None] * (since > 0))[..., None]
    np.testing.assert_array_equal(sol.ts, ts)
    np.testing.assert_allclose(sol.ys, each.sum(axis=2), rtol=1e-6)
    assert "1,100 of 1,100 succeeded\n  t: from 0 to [1." in str(sol)


def test_gradients_in_ragged_infusions_of_members_in_chunks():
    ts, k = np.array([[0.0, 2, 5], [0, 1, 3], [0, 4, 4.5]]), np.array([0.5, 1, 0.2])
    doses = (
        [[0.5, 2.5], [], [1.0]],
        [[3.0, 1.0], [], [2.0]],
        [[1.0, 0.0], [], [3.25]],
    )

    def ours(ts, k, doses):
        options = {"in_axes": (None, 0), "chunk_size": 2, "rtol": 1e-9}
        return sp.solve_batch(decay, 0.0, ts, k, doses=doses, **options).ys[:, 1:].sum()

    def exact(ts, k, doses):
        members = zip(ts, k, *doses, strict=True)
        return sum(
            infused(t[1:], *map(jnp.array, own), k).sum() for t, k, *own in members
        )

    def value_and_gradients(fn):
        both = jax.jit(jax.value_and_grad(fn, (0, 1, 2)))
        value, (in_ts, *others) = both(ts, k, doses)
        return jax.tree.leaves([value, in_ts[:, 1:], others])

    found, expected = map(value_and_gradients, (ours, exact))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.1}, "With dt.*must share ts"),
        ({"ts": [0, 1]}, "no members"),
        ({"ts": [[0], [1]]}, "pass a 1-D list"),
        ({"ts": [[0, 1, 2], [0, 2, 1]]}, "Member 1: The times ts must be"),
        ({"max_dt": 1e-9}, "max_dt needs 2e"),
        ({"in_axes": (0, None)}, r"no axis 0.*\(None, None\)"),
        ({"in_axes": (0, None), "y0": [1, 0, 0]}, r"2 in ts, 3 along.*\(None, None\)"),
        ({"jump_ts": np.ones((3, 1))}, "2 in ts, 3 in jump_ts"),
        ({"doses": ([0], np.ones((3, 1)))}, "2 in ts, 3 in doses.amounts"),
        ({"doses": ([0], [1, 2])}, r"shape \(1,\), or \(members, 1\)"),
        ({"doses": ([0], [1], [1, 2])}, r"durations.*\(members, 1\)"),
        ({"doses": ([0], [1], [[1], [-1]])}, r"durations\[1, 0\] is -1"),
        ({"doses": ([[0], [0, 1]], [[1, 1], [1]])}, "amounts of member 0"),
        ({"doses": ([[0], [0, 1]], [[1], [1, 1]], [1, 2])}, "a list for each member"),
        ({"doses": [([0, 1], [5, 5]), ([0, 2], [7, 7])]}, "one dose or member each"),
        (
            {"y0": {"a": 0}, "doses": ([0, 1], [{"a": [1, 2]}, {"a": [3, 4]}])},
            r"must have shape \(2,\)",
        ),
    ],
)
def test_timing_that_does_not_fit_the_members_is_refused(change, message):
    given = {"y0": 1.0, "ts": [[0, 1], [0, 2]], "args": 1.0, "in_axes": (None, None)}
    with pytest.raises(ValueError, match=message):
        sp.solve_batch(decay, **given | change)


SCRIPT = [sys.executable, str(Path(__file__).parent / "dispatch/spread_batch.py")]


def test_two_devices():
    subprocess.run(SCRIPT, check=True, timeout=600)


def test_two_processes():
    """Inside a private network namespace, so that all traffic stays on loopback."""
    isolate = ["unshare", "-n", "-u"] + (["-r"] if os.geteuid() else [])
    probe = subprocess.run(
        " ".join([*isolate, "true"]), shell=True, capture_output=True
    )
    if probe.returncode or not hasattr(socket, "sethostname"):
        pytest.skip("needs permission to make a network namespace")
    subprocess.run([*isolate, *SCRIPT, "launch"], check=True, timeout=600)
