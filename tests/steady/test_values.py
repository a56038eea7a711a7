"""The state that is found, and the named failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.special import lambertw

import spidec_jax as sp

from .networks import (
    EPIDEMIC,
    LOGISTIC,
    PREDATION,
    SWITCH,
    bound,
    by_scipy,
    mass_action,
    network,
    padded,
    settled,
)

FEW_STEPS = 10_000
"""For failures that take time in proportion to `max_steps`."""


@pytest.mark.main_path
@pytest.mark.parametrize(("on", "off"), [(3, 0.5), (1e8, 1e2), (1e-8, 1e-8)])
def test_binding_keeps_both_totals(on, off):
    c = bound(1.5, 2.5, off / on)
    y = settled([1, 2, 0.5], {"AB>C": on, "C>AB": off})
    np.testing.assert_allclose(y, [1.5 - c, 2.5 - c, c, 0], 1e-12, 1e-15)


@pytest.mark.parametrize("offset", [1.9, 0.1, 1e-6, 1e-12])
def test_a_switch_falls_to_the_side_of_its_start(offset):
    assert settled([2 - offset], SWITCH)[0] == pytest.approx(1, 1e-12)
    assert settled([2 + offset], SWITCH)[0] == pytest.approx(3, 1e-12)


def toggle(t, y, p):
    """Two genes that repress each other. The second is `speed` times as fast."""
    strength, speed = p
    return (strength / (1 + y[::-1] ** 4) - 2 * y) * speed ** np.arange(2, dtype="f4")


def toggled(y0, strength=12.0, speed=1.0, **options):
    return sp.steady_state(toggle, np.array(y0, float), (strength, speed), **options)


LOW, HIGH = 0.00462606, 6.0


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("level", [4, 0, 1.3593, 1e5])
def test_a_symmetric_start_of_a_toggle_is_unstable(level, rtol):
    with pytest.raises(RuntimeError, match="No steady state.*unstable"):
        toggled([level, level], rtol=rtol)


@pytest.mark.parametrize(
    ("offset", "rtol"), [(1e-3, 1e-3), (1e-3, 1e-6), (1e-7, 1e-10)]
)
def test_a_toggle_falls_to_the_side_of_its_start(offset, rtol):
    np.testing.assert_allclose(toggled([4, 4 + offset], rtol=rtol), [LOW, HIGH], 1e-6)
    np.testing.assert_allclose(toggled([4 + offset, 4], rtol=rtol), [HIGH, LOW], 1e-6)


def test_a_symmetric_start_settles_if_there_is_one_state():
    np.testing.assert_allclose(toggled([4, 4], 17 / 16, rtol=1e-6), [0.5, 0.5], 1e-12)


@pytest.mark.parametrize("speed", [0.1, 3.0])
def test_a_curved_separatrix_is_unstable_too(speed):
    def f(y):
        return toggle(0, y, (12.0, speed))

    def far(t, y):
        return y.max() - 4

    # Backwards in time, the separatrix attracts.
    far.terminal = True
    saddle = fsolve(f, [1.4, 1.4], xtol=1e-12)
    options = {"events": far, "rtol": 1e-12, "atol": 1e-14}
    y0 = solve_ivp(lambda t, y: -f(y), (0, 100), saddle + 1e-7, **options).y[:, -1]
    with pytest.raises(RuntimeError, match="unstable"):
        toggled(y0, speed=speed, rtol=1e-6)
    for move, exact in ([1, 1.001], [LOW, HIGH]), ([1.001, 1], [HIGH, LOW]):
        np.testing.assert_allclose(
            toggled(y0 * move, 12.0, speed, rtol=1e-6), exact, 1e-6
        )


RIVALS = {"A>AA": 1, "B>BB": 1, "AA>A": 1, "BB>B": 1, "AB>A": 2, "AB>B": 2}
VOTERS = {"AB>CC": 1, "AC>AA": 1, "BC>BB": 1}
SEPARATRICES = {
    "rivals": ([0.1, 0.1], RIVALS),
    "tiny seeds of rivals": ([1e-20, 1e-20], RIVALS),
    "with a total": ([1, 1], VOTERS),
    "beside another's decay": ([2, 1], SWITCH | {"B>": 1e-3}),
}


@pytest.mark.parametrize(("y0", "reactions"), SEPARATRICES.values(), ids=SEPARATRICES)
def test_only_a_start_off_the_separatrix_settles(y0, reactions):
    with pytest.raises(RuntimeError, match="unstable"):
        settled(y0, reactions, max_steps=FEW_STEPS)
    less, more = (settled([y0[0] * x, *y0[1:]], reactions) for x in (0.999, 1.001))
    assert more[0] - less[0] > 0.99


@pytest.mark.parametrize("offset", [-1e-9, 0, 1e-9])
def test_the_separatrix_between_rest_and_escape(offset):
    # A' = A (B - 1) and B' = B (A - 1) keep A - log A - B + log B, which is zero there.
    reactions = {"AB>AABB": 1, "A>": 1, "B>": 1}
    separatrix = -lambertw(-2 * np.exp(-2)).real
    with pytest.raises(RuntimeError, match="unstable"):
        settled([2 + offset, separatrix], reactions)
    assert not settled([1.999, separatrix], reactions).any()
    with pytest.raises(RuntimeError, match="grows"):
        settled([2.001, separatrix], reactions)


def test_a_tie_is_no_separatrix():
    np.testing.assert_allclose(settled([1, 1], {"AB>C": 1}), [0, 0, 1, 0], atol=1e-14)


def test_a_separatrix_in_a_float32_batch_of_explicit_solves():
    def rest(y0):
        return sp.steady_state(toggle, y0, (12, 1), solver=sp.SPIDeC(), throw=False)

    with jax.enable_x64(False):
        ys = jax.vmap(rest)(jnp.array([[4, 4.001], [4, 4], [0, 0], [4.001, 4]]))
    exact = [[LOW, HIGH], [np.nan] * 2, [np.nan] * 2, [HIGH, LOW]]
    np.testing.assert_allclose(ys, exact, 1e-5)


def brusselator(b):
    return {">A": 1, "AAB>AAA": 1, "A>B": b, "A>": 1}


EXCHANGE = {"A>B": 1e8, "B>A": 2e8}
SETTLING = {
    "decay": ([1], {"A>": 1}, [0]),
    "algebraic decay": ([1], {"AA>A": 1}, [0]),
    "Robertson": ([1], {"A>B": 0.04, "BC>AC": 1e4, "BB>BC": 3e7}, [0, 0, 1]),
    "at the threshold": ([0.5, 0.5], {"AB>BB": 1, "B>A": 1}, [1]),
    "tiny seed": ([1e-20], LOGISTIC, [1]),
    "no seed": ([0], LOGISTIC, [0]),
    "tiny level": ([1], {">A": 1e-30, "A>": 1}, [1e-30]),
    "tiny capacity": ([1], {"A>AA": 1e-12, "AA>A": 1}, [1e-12]),
    "far below its peak": (
        [1, 1e-3],
        EPIDEMIC | {"C>A": 1e-4},
        [0.5, 0.501 / 10001, 5010 / 10001],
    ),
    "rates apart": ([0], {">A": 1e8, "A>": 1e8, ">B": 2e-8, "B>": 1e-8}, [1, 2]),
    "hidden leak": ([1], EXCHANGE | {"B>": 1e-8}, [0]),
    "hidden pool": ([1], EXCHANGE | {"B>C": 1e-4, "C>B": 1e-4}, [0.5, 0.25, 0.25]),
    "units apart": ([1e12, 1e-12], {"AB>C": 1e-12, "C>AB": 1}, [1e12, 5e-13, 5e-13]),
    "weak damping": ([1, 2], PREDATION | {"AA>A": 2e-3}, [1, 0.998]),
    "before a Hopf point": ([1, 1], brusselator(1.99), [1, 1.99]),
    "no reactions": ([1, 2], {}, [1, 2]),
}


@pytest.mark.parametrize(("y0", "reactions", "exact"), SETTLING.values(), ids=SETTLING)
def test_it_settles(y0, reactions, exact):
    np.testing.assert_allclose(settled(y0, reactions), padded(exact), 1e-9)


@pytest.mark.parametrize(("r0", "seed"), [(2, 1e-12), (50, 1e-6), (0.5, 0.1)])
def test_the_final_size_of_an_epidemic(r0, seed):
    y = settled([1, seed], {"AB>BB": r0, "B>C": 1})
    spared = -lambertw(-r0 * np.exp(-r0 * (1 + seed))).real / r0
    np.testing.assert_allclose(y[:2], [spared, 0], 1e-5)
    assert y.sum() == pytest.approx(1 + seed, 1e-14)


FAILING = {
    "neutral cycle": ([1, 2], PREDATION, "oscillates"),
    "small neutral cycle": ([1, 1 + 1e-5], PREDATION, "oscillate"),
    "limit cycle": ([1, 1], brusselator(3), "oscillates"),
    "linear growth": ([0], {">A": 1, "A>B": 1}, r"y\[1\] grows"),
    "growth into rounding": ([1, 1], {">A": 1e-8, "A>B": 1e4, "B>A": 1e4}, "grows"),
    "logarithmic growth": ([1, 1], {"AA>A": 1, "A>AB": 1e-3}, r"y\[1\] grows"),
    "exponential growth": ([1], {"A>AA": 1}, "grows"),
    "past a bottleneck": ([0], {">A": 1 + 1e-8, "A>": 2, "AA>AAA": 1}, "grows"),
    "on the separatrix": ([2], SWITCH, "unstable"),
    "NaN": ([1], {"A>B": np.nan}, "f returned NaN"),
}


@pytest.mark.parametrize(("y0", "reactions", "cause"), FAILING.values(), ids=FAILING)
def test_it_fails_by_name(y0, reactions, cause):
    with pytest.raises(RuntimeError, match=f"No steady state.*{cause}"):
        settled(y0, reactions, max_steps=FEW_STEPS if cause == "oscillates" else None)


def test_without_throw_a_failure_is_nan():
    assert np.isnan(settled([1], {"A>AA": 1}, throw=False)).all()


def test_random_closed_networks_agree_with_scipy():
    rng = np.random.default_rng(0)
    pairs = ["A>B", "B>C", "C>D", "AB>C", "AA>D", "BC>D", "AB>CD", "AC>CC"]
    for _ in range(25):
        chosen = rng.choice(pairs, rng.integers(1, 4), replace=False)
        both = [*chosen, *(">".join(x.split(">")[::-1]) for x in chosen)]
        rates = 10 ** rng.uniform(-2, 2, len(both))
        args = network(dict(zip(both, rates, strict=True)), rng.uniform(0.5, 2, 4))
        y0 = 10 ** rng.uniform(-1, 1, 4)
        y = sp.steady_state(mass_action, y0, args)
        np.testing.assert_allclose(y, by_scipy(y0, args, 1e8), 1e-7)


def pushed(t, y, p):
    force = jnp.where(t < p["from"], 0, p["force"]) + p["shaking"] * jnp.sin(t)
    # A product with a matrix, which hides its additions.
    pull = jnp.array([1, p["friction"]]) @ jnp.array([y["x"], y["v"]])
    return {"x": y["v"], "v": force - pull}


def test_a_signed_pytree_with_python_numbers_and_inputs_in_time():
    traces = []

    def counted(t, y, p):
        traces.append(t)
        return pushed(t, y, p)

    def rest(max_steps=None, **changes):
        p = {"from": 0, "force": -2.0, "shaking": 0, "friction": 0.5} | changes
        solver = sp.ImplicitSPIDeC(positive=False)
        y0 = {"x": 1, "v": 0}
        return sp.steady_state(counted, y0, p, solver=solver, max_steps=max_steps)

    assert rest() == pytest.approx({"x": -2, "v": 0}, abs=1e-12)
    assert rest(force=0) == pytest.approx({"x": 0, "v": 0}, abs=1e-12)
    assert rest(**{"from": 1e5})["x"] == pytest.approx(-2)
    for changes in ({"shaking": 0.1}, {"friction": 0}):
        with pytest.raises(RuntimeError, match="oscillates"):
            rest(FEW_STEPS, **changes)
    with pytest.raises(RuntimeError, match="grows"):
        rest(friction=-0.5)
    assert len(traces) == 1


def test_bad_input():
    with pytest.raises(ValueError, match="fixed steps"):
        settled([1], LOGISTIC, dt=0.1)
    with pytest.raises(ValueError, match=r"negative in component y\[1\]"):
        settled([1, -1], LOGISTIC)
    with pytest.raises(ValueError, match="not finite"):
        settled([np.nan], LOGISTIC)
    with pytest.raises(ValueError, match="Bad tolerance"):
        settled([1], LOGISTIC, rtol=-1.0)
    with pytest.raises(ValueError, match="The value of f must have shape"):
        sp.steady_state(lambda t, y, args: y[:1], [1, 2])
    with pytest.raises(TypeError, match="must be a function"):
        sp.steady_state([1, 2], [1, 2])


def test_a_start_with_no_steady_state_is_an_infinite_loss():
    def start(p):
        rates, *others = network({">A": 2, "A>": 0})
        args = jnp.asarray(rates).at[1].set(p["k"]), *others
        return sp.steady_state(mass_action, padded([0]), args)[0]

    def loss(k):
        data = sp.Experiment([1], [4 * np.exp(-0.5)], y0=start, t0=0)
        return sp.negative_log_likelihood(decay, data, {"k": k}, scale=1.0, dt=1.0)

    def decay(t, y, p):
        return -0.5 * y

    assert loss(0.5) == pytest.approx(np.log(2 * np.pi) / 2)
    assert loss(0.0) == np.inf
    with pytest.raises(RuntimeError, match="grows"):
        start({"k": 0.0})
