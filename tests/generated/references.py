"""What SciPy makes of a case: values, gradients and step counts."""

import functools
import hashlib
import inspect
import itertools
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import integrate

from .families import CUSPS, EDGES, FAMILIES

# Pairs of rtol and of atol over the floor. Noise in f can defeat the tightest.
LADDER = [(1e-12, 1e-8), (1e-11, 1e-6), (1e-10, 1e-5)]
MAX_CALLS, MAX_STEPS, PARAMETERS = 60_000, 20_000, 4
TRACES = ("inflow", "dose", "start")


class GaveUp(Exception):
    pass


def cached(method):
    """Keep results in memory and, given a folder, on disk."""

    @functools.wraps(method)
    def recall(self, *args):
        key = (method.__name__, *args)
        if key not in self.known:
            self.known[key] = method(self, *args)
            if self.path:
                draft = self.path.with_suffix(".draft")
                draft.write_bytes(pickle.dumps(self.known))
                draft.replace(self.path)
        return self.known[key]

    return recall


def run(case, method, rtol, atol, max_step=np.inf, max_steps=MAX_STEPS):
    """The saved values and the accepted steps, or `(None, inf)`."""
    f, calls = FAMILIES[case.family][0], itertools.count()
    jumps = EDGES[case.family](case) if case.family in EDGES else case.jump_ts
    jumps = np.unique([*jumps, case.dose_time])
    edges = [0, *jumps[jumps < case.ts[-1]], case.ts[-1]]
    inflow, dose, more = np.zeros(3) if case.traces is None else case.traces
    y, rows, steps = case.y0 + more, {0: case.y0 + more}, 0
    for start, end in itertools.pairwise(edges):
        y = y + dose * (start == case.dose_time)
        # Each stretch has its own clock, which resolves a start from zero, and f stays
        # on its side of the jumps.
        low, high = start * (1 + 1e-15), end * (1 - 1e-15)

        def rate(s, y, start=start, low=low, high=high):
            if method == "LSODA" and next(calls) > MAX_CALLS:
                raise GaveUp
            y = np.maximum(y, 0) if case.rooted else y
            return f(min(max(start + s, low), high), y, case.args, np) + inflow

        times = np.unique([*case.ts[(case.ts > start) & (case.ts < end)], end])
        options = rate, y, times - start, rtol, atol, max_step
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                if method == "LSODA":
                    ys, taken = _lsoda(*options)
                else:
                    ys, taken = _stepwise(method, max_steps - steps, *options)
        except (GaveUp, ValueError):  # Radau's linear algebra refuses NaN.
            return None, np.inf
        rows.update(zip(times, ys, strict=True))
        y, steps = ys[-1], steps + taken
    ys = np.array([rows[t] for t in case.ts])
    return (ys, steps) if np.isfinite(ys).all() else (None, np.inf)


def _lsoda(rate, y, times, rtol, atol, max_step):
    """`odeint` keeps the loop out of Python, which makes it several times faster."""
    ys, info = integrate.odeint(
        rate,
        y,
        [0, *times],
        rtol=rtol,
        atol=atol,
        tcrit=np.full(len(times), times[-1]),
        h0=1e-14 * times[-1],
        hmax=min(max_step, times[-1]),
        mxstep=MAX_CALLS,
        tfirst=True,
        full_output=True,
    )
    if "successful" not in info["message"]:
        raise GaveUp
    return ys[1:], info["nst"][-1]


def _stepwise(method, max_steps, rate, y, times, rtol, atol, max_step):
    options = {"rtol": rtol, "atol": atol, "max_step": max_step}
    solver, ys = getattr(integrate, method)(rate, 0, y, times[-1], **options), []
    for steps in range(1, max_steps + 1):
        solver.step()
        if solver.status == "failed":
            break
        while len(ys) < len(times) and times[len(ys)] <= solver.t:
            ys.append(solver.dense_output()(times[len(ys)]))
        if solver.status == "finished":
            return ys, steps
    raise GaveUp


def tight(case, methods):
    size = case.y0.max() or 1.0
    for method, (rtol, share) in itertools.product(methods, LADDER):
        # Radau's error lies far below its estimate, and its steps are slow.
        rtol *= 100 if method == "Radau" else 1
        ys, _ = run(case, method, rtol, share * case.floor * size, case.max_step)
        if ys is not None:
            if case.total:  # Summing is exact where integrating cancels.
                ys[:, -1] = ys[:, :-1].sum(axis=1)
            return ys
    return None


class Reference:
    """Opinion 0 is LSODA's. Opinion 1, from a Runge–Kutta method, is slow.

    For slopes, the two differ in the step of their differences.
    """

    def __init__(self, case, folder=None):
        self.case, self.known, self.path = case, {}, None
        if folder:
            with np.printoptions(floatmode="unique", linewidth=120):
                text = inspect.getsource(FAMILIES[case.family][0]) + repr(case)
            digest = hashlib.sha256(text.encode()).hexdigest()[:12]
            self.path = Path(folder) / "generated" / f"{case.seed}-{digest}.pickle"
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if self.path.exists():
                self.known = pickle.loads(self.path.read_bytes())

    def _methods(self, opinion):
        if opinion == 0:
            return ["LSODA", "BDF"]
        return ["Radau"] if self.case.stiff else ["DOP853", "Radau"]

    @cached
    def values(self, opinion):
        return tight(self.case, self._methods(opinion))

    @property
    def scale(self):
        """The largest value of any component."""
        return np.abs(self.values(0)).max() or 1.0

    @cached
    def steps(self):
        """The steps of RK45 and Radau; inf for one that is wrong or cannot win."""
        exact, counts, limit = self.values(0), {}, 3000
        for method in ["Radau", "RK45"] if self.case.stiff else ["RK45", "Radau"]:
            ys, steps = run(self.case, method, 1e-6, 1e-12 * self.scale, np.inf, limit)
            # Loose: this is only to catch a run that missed a feature.
            right = ys is not None and np.allclose(ys, exact, 1e-2, 1e-7 * self.scale)
            counts[method] = steps if right else np.inf
            limit = min(limit, counts[method])
        return counts

    @cached
    def peers(self, rtol, atol):
        """The values of RK45 and Radau, when asked for what the solver was."""
        methods = ["Radau"] if self.case.stiff else ["RK45", "Radau"]
        atol = np.array(atol)
        return {x: run(self.case, x, rtol, atol, np.inf, 5000)[0] for x in methods}

    @functools.cached_property
    def loss(self):
        """Weights on the saved values, and rows that each pick a parameter's log."""
        case, rng = self.case, np.random.default_rng([self.case.seed, 1])
        peaks = np.abs(self.values(0)).max(axis=0, keepdims=True) + 1e-3 * self.scale
        weights = rng.uniform(size=(len(case.ts), len(case.y0))) / peaks
        weights[1:][np.diff(case.ts) == 0] = 0
        free = np.flatnonzero(case.args["k"])
        picked = np.resize(rng.permutation(free), PARAMETERS)
        return weights, np.eye(len(case.args["k"]))[picked]

    @functools.cached_property
    def trace_units(self):
        """For each of `TRACES`, an amount of ordinary size in one component."""
        case, rng = self.case, np.random.default_rng([self.case.seed, 2])
        peaks = np.abs(self.values(0)).max(axis=0) + 1e-3 * self.scale
        units = np.diag(peaks)[rng.choice(len(peaks) - case.total, len(TRACES))]
        units[:, -1] += case.total * units.sum(axis=1)
        return units / [[case.ts[-1]], [1], [1]]

    def with_traces(self, folder=None):
        """The same case, with a zero or tiny amount of each of `TRACES`."""
        if self.values(0) is None:
            return self
        case, rng = self.case, np.random.default_rng([self.case.seed, 3])
        shares = 10 ** rng.uniform(-32, -20, (3, 1)) * rng.choice(2, (3, 1))
        # A root would drain a tiny inflow some fifty decades faster than all else.
        drained = case.family == "powers" and case.args["k"][3] < 1
        shares[0] *= not (drained and self.trace_units[0, 1])
        time = rng.uniform(0.05, 0.95) * case.ts[-1]
        case = replace(case, traces=shares * self.trace_units, dose_time=time)
        return Reference(case, folder)

    def _loss_of(self, **changes):
        ys = tight(replace(self.case, **changes), self._methods(0))
        return np.nan if ys is None else np.sum(self.loss[0] * ys)

    @cached
    def rate_slope(self, opinion, index):
        """In the logarithm of a parameter, by central differences."""
        step, args = [1e-4, 3e-5][opinion], self.case.args
        moves = np.exp(np.outer([step, -step], self.loss[1][index]))
        up, down = (self._loss_of(args=args | {"k": args["k"] * x}) for x in moves)
        return (up - down) / (2 * step)

    @cached
    def trace_slope(self, opinion, index, magnification=1):
        """In one of `trace_units`, by one-sided differences of second order."""
        step, loss = [1e-4, 3e-5][opinion], np.sum(self.loss[0] * self.values(0))
        unit = self.trace_units * np.eye(len(TRACES))[index][:, None]

        def change(size):
            return self._loss_of(traces=self.case.traces + size * unit) - loss

        # A seed that grows by itself needs a step as small as its effect is large.
        size = step / magnification
        once = change(size)
        while abs(once) > 2 * step * loss and size > 1e-60:
            size *= (step * loss / abs(once)) ** (2 if abs(once) > 0.05 * loss else 1)
            once = change(size)
        return (4 * once - change(2 * size)) / (2 * size)

    @cached
    def magnification(self, index):
        """The most that one of `trace_units` changes any component, over its peak.

        Saved times may not show it: a seed moves an outbreak, but not what it leaves.
        """
        case = replace(self.case, ts=np.linspace(0, self.case.ts[-1], 500))
        unit = self.trace_units * np.eye(len(TRACES))[index][:, None]
        before, size = tight(case, self._methods(0)), 1e-4
        while before is not None and size > 1e-60:
            after = tight(
                replace(case, traces=case.traces + size * unit), self._methods(0)
            )
            if after is None:
                break
            peaks = before.max(axis=0) + 1e-3 * self.scale
            if (change := np.max(np.abs(after - before) / peaks)) < 1e-3:
                return max(change / size, 1)
            size *= 1e-4 / change
        return 1

    def slope(self, index, opinion, magnification=None):
        """Entry `index` of the gradient: the parameters, and then `TRACES`."""
        if index < PARAMETERS:
            slope = self.rate_slope(opinion, index)
        else:
            more = [magnification] if magnification else []
            slope = self.trace_slope(opinion, index - PARAMETERS, *more)
        return None if np.isnan(slope) else slope

    def excess(self, index):
        """One of `trace_units` over the peak of its own component, if that has one."""
        unit = self.trace_units[index] * (self.case.ts[-1] if index == 0 else 1)
        peak = self.values(0)[:, unit.argmax()].max()
        return unit.max() / peak if peak > 1e-15 * self.scale else 1

    def is_at_a_cusp(self, index):
        """Does that trace reach an empty component, in which f has no slope?"""
        case, values = self.case, self.values(0)
        cusps = CUSPS.get(case.family, lambda k: [])(case.args["k"])
        component = self.trace_units[index].argmax()
        empty = values.min(axis=0) < 1e-19 * self.scale
        return any(component in fed and empty[cusp] for cusp, fed in cusps)
