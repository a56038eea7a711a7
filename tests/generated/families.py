"""Families of models. A seed changes only arrays, so each family compiles once.

A model is `f(t, y, args, xp)`, where `xp` is `jax.numpy` or, for SciPy, `numpy`.
`args["k"]` holds the parameters that gradients are taken in; the rest is structure.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

SAVES, ENTRIES = 20, 3000
# Values are judged relative to themselves plus a floor, a fraction of the largest one.
# Sums and differences leave rounding noise in small values; decays and seeds do not.
NOISY, CLEAN = 1e-9, 1e-25


@dataclass
class Case:
    y0: Any
    args: dict
    floor: Any = NOISY  # One number, or one for each component.
    atol: float = 1e-9  # For Diffrax, as a fraction of the largest value.
    jump_ts: Any = ()
    max_step: float = np.inf  # Keeps the reference from passing over a feature.
    switching: bool = False  # k moves a jump or a kink in f, which Diffrax cannot see.
    unlisted: bool = False  # It may not even see the jump.
    total: bool = False  # The last component is the sum of the others.
    rooted: bool = False  # f is NaN below zero, where SciPy may stray.
    extreme: bool = False  # Too much to ask of float32.
    ts: Any = None
    stiff: bool = False
    seed: int = 0
    family: str = ""
    # For gradients: an inflow, a dose and an addition to y0, each zero or tiny.
    traces: Any = None
    dose_time: float = np.inf


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.uniform, self.choice = self.rng.uniform, self.rng.choice
        self.stiff = self.chance(0.35)
        self.span = self.log(1, 1000)

    def chance(self, p):
        return bool(self.rng.random() < p)

    def log(self, low, high, size=None):
        return np.exp(self.uniform(np.log(low), np.log(high), size))

    def slow(self, size=None):
        return self.log(0.3, 30, size) / self.span

    def rate(self, size=None):
        """Ten decades in a stiff draw; otherwise within an explicit solver's reach."""
        return self.log(0.1, 1e9 if self.stiff else 1e3, size) / self.span

    def one_hot(self, size):
        return np.eye(size)[self.choice(size)]

    def times(self):
        count = self.choice([0, 0, 1, 3, 8, SAVES - 2])
        inner = [
            np.linspace(0, 1, count + 2)[1:-1],
            self.uniform(0, 1, count),
            self.log(1e-3, 1, count),
        ][self.choice(3)]
        # Repeating the last time keeps the shape, and so the compiled program.
        return self.span * np.r_[0, np.sort(inner), np.ones(SAVES - 1 - count)]


def network(t, y, args, xp):
    """Mass action. Index 6 stands for a missing reactant."""
    z = xp.concatenate([y, xp.ones(1, y.dtype)])[args["reactants"]]
    k = args["k"]
    return args["change"] @ (k[:8] * z[0] * z[1] - k[8:] * z[2])


def draw_network(d):
    # Species 4 and 5 are dimers. Only an inflow adds mass, so nothing blows up.
    unit, closed = d.log(1e-6, 1e6), d.chance(0.4)
    k, reactants, change = np.zeros((2, 8)), np.full((3, 8), 6), np.zeros((7, 8))
    for j in range(d.choice([4, 6, 8])):
        (a, b, c), dimer = d.choice(4, 3, replace=False), d.choice([4, 5])
        left, right, forward, back = [
            ([a], [b], d.rate(), d.rate() * d.chance(0.5)),
            ([a, b], [dimer], d.rate() / unit, d.rate()),
            ([a, a], [dimer], d.rate() / unit, d.rate()),
            ([dimer], [a, c], d.rate(), 0),
            ([a, b], [a, c], d.rate() / unit, 0),
            ([a, b], [b, b], d.slow() / unit, 0),
            ([d.choice(6)], [], d.rate(), 0),
            ([], [a], d.slow() * unit, 0),
        ][d.choice(6 if closed else 8)]
        k[:, j] = forward, back
        reactants[: len(left), j] = left
        reactants[2, j] = right[0] if back else 6
        np.subtract.at(change[:, j], left, 1)
        np.add.at(change[:, j], right, 1)
    y0 = unit * d.log(1e-3, 1, 6) * (d.uniform(size=6) < 0.6)
    y0[reactants[0, 0] % 6] = unit
    args = {"k": k.ravel(), "reactants": reactants, "change": change[:6]}
    return Case(y0, args, floor=NOISY if d.stiff else 1e-20)


def saturation(t, y, args, xp):
    """A drug with saturable elimination, and two Hill effects."""
    gut, drug, product, effect, response = y
    absorb, most, km, clear, half, n, onset, turnover = args["k"]
    eliminated = most * drug / (km + drug)
    # The form in K / C divides by zero at an empty start, so only some draws see it.
    inverse = 1 / (1 + (half / xp.where(args["inverse"], drug, half)) ** n)
    hill = xp.where(args["inverse"], inverse, drug**n / (half**n + drug**n))
    return xp.array(
        [
            -absorb * gut,
            absorb * gut - eliminated,
            eliminated - clear * product,
            onset * (hill - effect),
            turnover * (1 / (1 + (product / half) ** 2) - response),
        ]
    )


def draw_saturation(d):
    dose, most = d.log(0.1, 100), d.log(0.3, 10) / d.span
    km = d.log(1e-7, 1e-2) if d.stiff else d.log(1e-2, 3)
    n = d.choice([1, 2, 4, d.uniform(1, 4), d.uniform(0.5, 1)])
    k = [d.rate(), most * dose, km * dose, d.rate(), dose * d.log(0.01, 1), n]
    y0 = [dose, 0, 0, 0, 1] if d.chance(0.7) else [0, dose, 0, 0, 1]
    args = {"k": [*k, *d.rate(2)], "inverse": d.chance(0.5)}
    return Case(y0, args, floor=[CLEAN, CLEAN, NOISY, NOISY, NOISY], rooted=True)


def powers(t, y, args, xp):
    """Weibull absorption, a store that may run out in finite time, and a root."""
    depot, store, level, signal = y
    pace, b, drain, p, clear, turnover, q = args["k"]
    absorbed = b * pace * (pace * t) ** (b - 1) * depot
    drained = drain * store**p
    return xp.array(
        [
            -absorbed,
            -drained,
            absorbed + drained - clear * level,
            turnover * (level**q - signal),
        ]
    )


def draw_powers(d):
    b, p = d.uniform(1.05, 3), d.choice([1 / 3, 1 / 2, 2 / 3, d.uniform(0.3, 2)])
    pace = d.log(0.5, 100) ** (1 / b) / d.span
    k = [pace, b, d.slow(), p, d.slow(), d.rate(), d.uniform(0.5, 2.5)]
    y0 = d.log(0.3, 3) * d.choice([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]])
    # The store is ill-conditioned as it runs out, and a root magnifies a low level.
    return Case(y0, {"k": k}, floor=[CLEAN, 1e-4, 1e-15, NOISY], rooted=True)


def windows(t, y, args, xp):
    """Something happens only while a level passes through a range."""
    gut, level, exposure, cells = y
    absorb, growth, centre, width, gain, fade, kill = args["k"]
    x = 2 * xp.log(level / centre) / width
    box = xp.where(xp.abs(x) < 1, 1.0, 0.0)
    cap = xp.maximum(1 - x * x, 0)
    inside = args["shape"] @ xp.array([box, cap, cap**3, xp.exp(-2 * x * x)])
    return xp.array(
        [
            -absorb * gut,
            absorb * gut + growth * level,
            gain * inside - fade * exposure,
            -kill * inside * cells,
        ]
    )


def draw_windows(d):
    folds, width, shape = d.uniform(5, 25), d.uniform(0.5, 2), d.one_hot(4)
    pace, top, grows = folds / d.span, d.log(1, 100), d.chance(0.4)
    centre = top * np.exp(-d.uniform(1.5, folds - 1.5))
    gut = top * (not grows and d.chance(0.3))
    gain, kill = pace * d.choice([[1, 0], [0, 1], [1, 1]]) * d.log(0.3, 3, 2)
    fade = d.chance(0.3) * d.log(0.3, 3) / d.span
    absorb = pace + d.rate()
    k = [absorb, pace if grows else -pace, centre, width, gain, fade, kill]
    return Case(
        [gut, top * np.exp(-folds * grows), 0, 1],
        {"k": k, "shape": shape},
        # Just inside an edge, the exposure is a difference of two times.
        floor=[CLEAN, CLEAN, NOISY if shape[3] else 1e-4, NOISY],
        max_step=width / pace / 8,
        switching=shape[:2].any(),
    )


def forcing(t, y, args, xp):
    """A sinusoid or a Gaussian pulse, as an inflow or as a loss."""
    first, second, third, area = y
    inflow, loss, pace, when, width, a, b, c = args["k"]
    wave = 1 + args["depth"] * xp.sin(pace * t)
    u = xp.where(args["pulse"], xp.exp(-(((t - when) / width) ** 2)), wave)
    passed = args["linked"] * a * first
    return xp.array(
        [
            inflow * u - (a + loss * u) * first,
            passed - b * second,
            b * second - c * third,
            c * third,
        ]
    )


def draw_forcing(d):
    pulse, width = d.chance(0.6), d.span * d.log(0.015, 0.1)
    pace, unit = 2 * np.pi * d.log(0.5, 10) / d.span, d.log(1e-3, 1e3)
    inflow, loss = d.choice([[1, 0], [1, 0], [0, 1]]) * d.log(0.1, 2) / width
    a = d.rate() if d.chance(0.4) else d.slow()
    k = [unit * inflow, loss, pace, d.span * d.uniform(0.1, 0.95), width, a]
    args = {
        "k": [*k, *d.rate(2)],
        "pulse": pulse,
        "depth": d.choice([1, d.uniform()]),
        # Unlinked, the model is an exact decay, which gives no warning of a pulse.
        "linked": float(d.chance(0.5)),
    }
    # From zero, an unlinked pulse may leave nothing at any saved time to set a scale.
    start = unit * (loss > 0 or d.chance(0.7) or (pulse and not args["linked"]))
    return Case([start, 0, 0, 0], args, max_step=width / 2 if pulse else 1 / pace)


def daylight(t, y, args, xp):
    """Photochemistry, in hours. The light's formula cancels at dawn and dusk."""
    radical, product, fuel, deposit = y
    source, quench, direct, clear, burn = args["k"]
    angle = np.pi * ((t + args["hour"]) % 24 - 12) / 12
    raised = xp.where(xp.abs(angle) < np.pi / 2, 0.5 + 0.5 * xp.cos(2 * angle), 0)
    light = xp.where(args["raised"], raised, xp.maximum(xp.cos(angle), 0) ** 2)
    return xp.array(
        [
            source * light**2 - quench * radical,
            direct * light + burn * radical * fuel - clear * product,
            -burn * radical * fuel,
            args["kept"] * clear * product,
        ]
    )


def draw_daylight(d):
    d.span = d.uniform(20, 72)
    (quench, clear), unit = d.rate(2) + 1 / d.span, d.log(1, 1e6)
    quench = d.log(1e2, 1e10) if d.stiff else quench
    direct, burn = unit * clear * d.chance(0.5), d.chance(0.5) * d.slow() / unit
    args = {
        "k": [unit * quench, quench, direct, clear, burn],
        "hour": d.choice([0, 12, d.uniform(0, 24)]),
        "raised": d.chance(0.6),
        "kept": d.chance(0.5) / (clear * d.span),
    }
    return Case([unit * d.chance(0.6), 0, unit, 0], args, max_step=1.0)


def switches(t, y, args, xp):
    """Between two listed times: an infusion, logistic growth, or a tumour's therapy."""
    drug, grown, area, tumour = y
    infusion, clear, growth, count, regrowth, kill = args["k"]
    on = xp.where((t >= args["times"][0]) & (t < args["times"][1]), 1.0, 0.0)
    return xp.array(
        [
            infusion * on - clear * drug,
            growth * on * grown * (1 - grown),
            count * grown,
            -regrowth * tumour * xp.log(tumour) - kill * on * tumour,
        ]
    )


def draw_switches(d):
    start = d.span * d.uniform(0.02, 0.5)
    length = d.span * d.log(0.01, 1)
    infuse, grow, treat = np.maximum(d.one_hot(3), d.uniform(size=3) < 0.2)
    k = [
        infuse / length,
        d.rate(),
        grow * (d.rate() + 10 / d.span),
        grow / d.span,
        treat * d.log(1, 10) / d.span,
        treat * d.log(1, 150) / length,
    ]
    times = np.array([start, start + length])
    y0 = [d.chance(0.3), grow * d.log(1e-12, 1e-2), 0, d.log(0.01, 1)]
    floor = [CLEAN, CLEAN, CLEAN, 1e-70]
    # Below float32's range, y log y ends in a named failure.
    deep = k[-1] * length > 45
    return Case(y0, {"k": k, "times": times}, floor, jump_ts=times, extreme=deep)


def totals(t, y, args, xp):
    """Compartments, and a redundant total whose rate is the sum of theirs."""
    gut, blood, tissue, product, _ = y
    absorb, clear, out, back, convert, km, excrete = args["k"]
    exchange, converted = out * blood - back * tissue, convert * blood / (km + blood)
    return xp.array(
        [
            -absorb * gut,
            absorb * gut - clear * blood - exchange - converted,
            exchange,
            converted - excrete * product,
            -clear * blood - excrete * product,
        ]
    )


def draw_totals(d):
    dose, clear = d.log(1e-2, 1e6), d.log(3, 60) / d.span
    back, km = d.rate() + clear, dose * d.log(0.03, 3)
    out, convert = back * d.log(0.1, 3) * d.chance(0.5), km * d.slow() * d.chance(0.5)
    k = [d.rate() + clear, clear, out, back, convert, km, d.rate() + d.slow()]
    y0 = dose * d.choice([[1, 0, 0, 0, 1], [1, 1, 0, 0, 2]])
    return Case(y0, {"k": k}, total=True)


def cancelling(t, y, args, xp):
    """A fraction x tends to 1, and what is left of it, 1 - x, drives the others."""
    x, driven, area, survivors = y
    steady, logistic, turnover, basal, count, hazard = args["k"]
    return xp.array(
        [
            (steady + logistic * x) * (1 - x),
            turnover * (basal + (1 - x) - driven),
            count * (1 - x),
            -hazard * (1 - x) * survivors,
        ]
    )


def draw_cancelling(d):
    pace, (steady, logistic) = d.rate() + 10 / d.span, d.one_hot(2)
    turnover, basal = d.rate() * d.chance(0.8), d.log(1e-4, 0.1) * d.chance(0.5)
    k = [pace * steady, pace * logistic, turnover, basal, pace, pace * d.log(0.01, 1)]
    y0 = [logistic * d.log(1e-4, 0.5), d.chance(0.5) * d.uniform(), 0, 1]
    return Case(y0, {"k": k})


def chain(t, y, args, xp):
    """A cascade from zero: each stage follows a whole power of the one before."""
    k, (first, second, fourth), source = args["k"], args["powers"], y[:-1]
    fed = first * source + second * source**2 + fourth * source**4
    return k * (xp.concatenate([args["inflow"], fed]) - y)


def draw_chain(d):
    doublings = d.choice(3, 5) * d.chance(0.6)
    # Each power multiplies relative errors, so their product is kept to 64.
    doublings[np.cumsum(doublings) > 6] = 0
    k = d.rate(6) + 3 / d.span if d.stiff or d.chance(0.6) else np.full(6, d.slow())
    fed = d.chance(0.6)
    args = {"k": k, "powers": np.eye(3)[doublings].T, "inflow": [float(fed)]}
    return Case([not fed, 0, 0, 0, 0, 0], args, NOISY if doublings.any() else CLEAN)


def seeds(t, y, args, xp):
    """An epidemic that only a trickle of imported cases starts."""
    susceptible, exposed, infectious, recovered = y
    trickle, contact, onset, recovery = args["k"]
    caught = (trickle + contact * infectious) * susceptible
    latent = args["latent"] * caught
    return xp.array(
        [
            -caught,
            latent - onset * exposed,
            caught - latent + onset * exposed - recovery * infectious,
            recovery * infectious,
        ]
    )


def draw_seeds(d):
    seed, unit, latent = d.log(1e-25, 1e-8), d.log(1, 1e6), float(d.chance(0.5))
    growth = -np.log(seed) * d.uniform(0.7, 2) / d.span
    onset, recovery = growth + d.rate(), growth * d.log(0.1, 2) * d.chance(0.7)
    contact = (growth + recovery) * (1 + latent * growth / onset) / unit
    args = {"k": [seed / d.span, contact, onset, recovery], "latent": latent}
    floor = min(CLEAN, 1e-3 * seed / (onset * d.span))
    return Case([unit, 0, 0, 0], args, floor, 1e-6 * floor, extreme=seed < 1e-15)


def pulses(t, y, args, xp):
    """Switches in time that nobody lists: a lag, an infusion, meals and a lockdown."""
    gut, drug, effect, cases = y
    lag, start, width, period, meal, tau, absorb, clear, onset, contact, fade = args[
        "k"
    ]
    infused, fed = args["inflows"]
    absorbed = xp.where(t > lag, absorb * gut, 0)
    inflow = infused / width * ((t >= start) & (t < start + width))
    inflow += xp.where(t % period < meal, fed, 0)
    growth = contact * (2 * xp.exp(-fade * xp.maximum(t - tau, 0)) - 1)
    return xp.array(
        [
            -absorbed,
            absorbed + inflow - clear * drug,
            onset * (drug / (1 + drug) - effect),
            growth * cases,
        ]
    )


def pulse_edges(case):
    """For SciPy alone."""
    lag, start, width, period, meal, tau = case.args["k"][:6]
    days = np.arange(0, case.ts[-1], period)
    return np.unique([lag, start, start + width, tau, *days[1:], *(days + meal)])


def draw_pulses(d):
    lag, start, tau = d.span * d.uniform(0.01, 0.9, 3)
    width, period = d.span * d.log(2e-4, 0.3), d.span * d.log(0.04, 0.7)
    meal = period * d.log(0.01, 0.9)
    k = [lag, start, width, period, meal, tau, *d.rate(3), *d.slow(2)]
    inflows = [d.log(0.1, 10), d.chance(0.5) * d.log(0.1, 1) / meal]
    y0 = [d.chance(0.7), 0, 0, d.log(1e-6, 1)]
    floor = [CLEAN, CLEAN, NOISY, CLEAN]
    return Case(y0, {"k": k, "inflows": inflows}, floor, switching=True, unlisted=True)


def guards(t, y, args, xp):
    """Two pumps that stop when their tanks are empty, and a relay on a third."""
    gut, first, second, level, out = y
    absorb, supply, pace, one, two, leak, mark, slow, fast = args["k"]
    inflow = absorb * gut + supply * (1 + xp.sin(pace * t))
    if xp is np:
        # SciPy cannot slide. It gets flows that pull a level to its mark at once.
        pull = args["pull"]
        pumped = np.clip(inflow + pull * first, 0, one)
        passed = np.clip(pumped + pull * second, 0, two)
        wanted = passed + leak * first + pull * (level - mark)
        cleared = np.clip(wanted, slow * level, (slow + fast) * level)
    else:
        pumped, passed = xp.where(first > 0, one, 0), two * (second > 0)
        cleared = xp.where(level > mark, slow + fast, slow) * level
    return xp.array(
        [
            -absorb * gut,
            inflow - pumped - leak * first,
            pumped - passed,
            passed + leak * first - cleared,
            cleared,
        ]
    )


def draw_guards(d):
    unit, pace = d.log(1e-3, 1e3), 2 * np.pi * d.log(0.5, 5) / d.span
    supply, one, two = unit * d.log(0.5, 10, 3) / d.span
    leak, mark = d.chance(0.5) * d.slow(), unit * d.log(0.02, 1)
    k = [d.rate(), supply * d.chance(0.6), pace, one, two, leak, mark, d.slow()]
    args = {"k": [*k, d.rate() + k[-1]], "pull": 1e8 / d.span}
    y0 = unit * np.array([1, d.chance(0.5), d.chance(0.3), 0, 0])
    # A tank that is about to run out holds a difference of two amounts.
    floor = [CLEAN, 1e-2, 1e-2, 1e-4, 1e-4]
    return Case(y0, args, floor, max_step=0.3 / pace, switching=True, unlisted=True)


def leaks(t, y, args, xp):
    """A store leaks slowly into two small pools, which exchange fast."""
    store, free, bound = y
    leak, bind, release, loss = args["k"]
    if xp is np:
        # With the net flow formed first, its rounding leaves the pools' total alone.
        fed = leak * store - (bind * free - release * bound)
    else:
        fed = leak * store - bind * free + release * bound
    return xp.array([-leak * store, fed, bind * free - release * bound - loss * bound])


def draw_leaks(d):
    d.span, unit, lost = d.log(1, 1e9), d.log(1e-3, 1e6), d.log(1e-14, 1)
    bind = d.log(1e4, 1e10) / d.span if d.stiff else d.log(10, 1e3) / d.span
    release = bind * d.choice([1, d.log(1e-3, 1)])
    k = [lost / d.span, bind, release, d.chance(0.3) * d.slow()]
    # An early save would shorten the first step, and so hide what a long one misses.
    inner = d.choice([1, d.uniform(0.3, 1)])
    ts = d.span * np.r_[0, inner, np.ones(SAVES - 2)]
    return Case([unit, 0, 0], {"k": k}, CLEAN, 1e-12 * lost, ts=ts)


def tables(t, y, args, xp):
    """Long records in t: a curve of inflow, stairs of growth, and a list of doses."""
    level, cells, gut, drug = y
    gain, drain, growth, lag, width, absorb, clear = args["k"]
    days, values, starts = args["days"], args["values"], args["starts"] + lag
    dosed = (args["amounts"] * ((t >= starts) & (t < starts + width))).sum() / width
    return xp.array(
        [
            gain * xp.interp(t, days, values) - drain * level,
            growth * (values[xp.searchsorted(days, t) - 1] - 1) * cells,
            dosed - absorb * gut,
            absorb * gut - clear * drug,
        ]
    )


def table_edges(case):
    """For SciPy alone."""
    lag, width = case.args["k"][3:5]
    starts = case.args["starts"] + lag
    edges = np.unique([*case.args["days"], *starts, *(starts + width)])
    return edges[edges > 0]


def draw_tables(d):
    def times(inside):
        """Only about so many lie in the span, since SciPy starts afresh at each."""
        gaps = d.uniform(0.1, 1.9, ENTRIES) if d.chance(0.5) else np.ones(ENTRIES)
        before = d.uniform(2, ENTRIES - 3 * inside - 50)
        return (np.cumsum(gaps) - np.cumsum(gaps)[int(before)] - before % 1) / inside

    doses = d.log(2, 15)
    days, starts = d.span * times(d.log(3, 50)), d.span * times(doses)
    # Some lists are out of order, and some hold each time twice.
    starts = d.rng.permutation(starts) if d.chance(0.5) else starts
    starts = np.repeat(starts[::2], 2) if d.chance(0.2) else starts
    lag, width = d.span / doses * d.log([0.01, 0.005], [1, 2])
    args = {
        "k": [d.slow(), d.rate(), d.slow(), lag, width, *d.rate(2)],
        "days": days,
        "values": d.uniform(0.1, 1.9, ENTRIES),
        "starts": starts,
        "amounts": d.log(0.1, 10, ENTRIES),
    }
    y0 = [d.chance(0.5), d.log(1e-3, 1), 0, 0]
    return Case(y0, args, switching=True, unlisted=True)


# Components under a power below one, each with those that feed it.
CUSPS = {
    "saturation": lambda k: [(1, [0, 1])] * int(k[5] < 1),
    "powers": lambda k: [(1, [1])] * int(k[3] < 1) + [(2, [2])] * int(k[6] < 1),
}
EDGES = {"pulses": pulse_edges, "tables": table_edges}
FAMILIES = {
    f.__name__: (f, draw_family)
    for f, draw_family in [
        (network, draw_network),
        (saturation, draw_saturation),
        (powers, draw_powers),
        (windows, draw_windows),
        (forcing, draw_forcing),
        (daylight, draw_daylight),
        (switches, draw_switches),
        (totals, draw_totals),
        (cancelling, draw_cancelling),
        (chain, draw_chain),
        (seeds, draw_seeds),
        (pulses, draw_pulses),
        (guards, draw_guards),
        (leaks, draw_leaks),
        (tables, draw_tables),
    ]
}


# A seed alone names a case, whatever families are added: those of a group take the
# seeds of a block in turn.
GROUP, BLOCK = 11, 1_100_000


def seeds_of(family, count):
    block, place = divmod(list(FAMILIES).index(family), GROUP)
    return [BLOCK * block + GROUP * i + place for i in range(count)]


def draw(seed):
    family, dice = list(FAMILIES)[GROUP * (seed // BLOCK) + seed % GROUP], Dice(seed)
    case = FAMILIES[family][1](dice)
    case.seed, case.family, case.stiff = seed, family, dice.stiff
    case.ts = dice.times() if case.ts is None else case.ts
    case.y0, case.jump_ts = np.array(case.y0, float), np.array(case.jump_ts, float)
    case.args = {name: np.asarray(value) for name, value in case.args.items()}
    case.floor = np.broadcast_to(case.floor, case.y0.shape)
    return case
