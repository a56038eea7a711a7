"""A plain call of `solve_batch` is shared among threads, and nothing else changes."""

import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import _batch
from spidec_jax._dispatch import cores

from ..common import logistic, logistic_exact

pytestmark = pytest.mark.every_jax
RATES = np.linspace(0.1, 3, 1301)


@pytest.fixture(autouse=True)
def threads(monkeypatch):
    """Pretends that there are three cores, and gives the threads that solve a piece."""
    used = set()

    def in_pieces(solve, *rest):
        def noted(first):
            used.add(threading.get_ident())
            time.sleep(0.02)
            return solve(first)

        return cores.in_pieces(noted, *rest)

    monkeypatch.setattr(_batch, "in_pieces", in_pieces)
    for module in cores, _batch:
        monkeypatch.setattr(module, "usable_cores", lambda: 3)
    return used


def batch(rates=RATES, **options):
    return sp.solve_batch(
        logistic, 0.1, [0, 0.5, 1], rates, in_axes=(None, 0), **options
    )


def test_any_number_of_cores_gives_the_same_solution(threads, capsys):
    rates = np.where(np.arange(len(RATES)) == 1000, np.nan, RATES)
    one = batch(rates, cores=1)
    assert len(threads) == 1
    threads.clear()
    every = batch(rates, progress=True)
    assert len(threads) == 3 and "1301/1301" in capsys.readouterr().err
    jax.tree.map(np.testing.assert_array_equal, one, every)
    np.testing.assert_allclose(every.ys[:, -1], logistic_exact(rates), rtol=1e-6)
    assert isinstance(every.ys, jax.Array) and "NaN" in every.message[1000]
    with pytest.raises(RuntimeError, match="Member 1000"):
        batch(rates, throw=True)


def test_the_calling_thread_s_settings_hold(threads):
    with jax.enable_x64(False):
        assert batch().ys.dtype == np.float32
    assert len(threads) > 1

    def promoting(t, y, k):
        return (k * jnp.ones((1, 1)) * y)[0]

    with pytest.raises(ValueError, match="rank_promotion"):
        sp.solve_batch(promoting, np.ones((200, 1)), [0, 1], 1.0)
    with jax.numpy_rank_promotion("allow"):
        sol = sp.solve_batch(promoting, np.ones((200, 1)), [0, 1], 1.0)
    np.testing.assert_allclose(sol.ys[:, -1], np.e)


def test_a_transformed_call_takes_no_threads(threads):
    def total(scale):
        f = lambda t, y, k: logistic(t, y, scale * k)  # noqa: E731
        return sp.solve_batch(f, 0.1, [0, 1], RATES, in_axes=(None, 0)).ys[:, -1].sum()

    exact = jax.grad(lambda scale: logistic_exact(scale * RATES).sum())(1.0)
    assert jax.grad(total)(1.0) == pytest.approx(float(exact), rel=1e-6) and not threads


def test_ctrl_c_returns_at_once_and_begins_no_more_pieces():
    begun, release = [], threading.Event()

    def solve(first):
        begun.append(first)
        if first == 1:
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(2)
        return np.zeros(1)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    # A process started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cores.in_pieces(solve, 100, 1, 2, lambda count: None)
    finally:
        signal.signal(signal.SIGINT, before)
        release.set()
    time.sleep(0.1)
    assert sorted(begun) == [0, 1]


@pytest.mark.parametrize("size", [1, 30, 5000])
def test_pieces_give_each_core_about_the_same_work(size):
    for members in np.random.default_rng(0).integers(200, 20_000, 200):
        piece = cores.piece_size(members, size, 128 if size <= 32 else 1)
        rounds = -(-members // piece // 3)
        assert rounds * piece < 1.35 * members / 3
