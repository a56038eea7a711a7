"""`python -m tests.fused_problems`: `fused=True` against the default path.

It covers each problem that fits, in about 45 minutes. Names select some.
"""

import sys
import warnings

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from . import conftest  # noqa: F401

import spidec_jax as sp  # isort: skip
from spidec_jax import problems  # isort: skip

NONSTIFF = {
    "chain": problems.chain(6),
    "diagonal": problems.diagonal(-3.0),
    **{
        name: getattr(problems, name)()
        for name in """contractive hill_switch holling lotka_volterra neural_growth
        replicator seir sir_with_births""".split()
    },
}
STIFF = {x: getattr(problems, x)() for x in "day_and_night hires orego rober".split()}
RTOL, MOST_INPUTS = 1e-7, 64


def compare(problem, solver):
    """The values' and the derivatives' worst difference, and how many members fail."""
    y0 = problem.y0 * np.linspace(1, 1.2, 20)[:, None]
    y0[5], y0[6, 0], y0[7, -1] = np.nan, -1, 0
    ts = np.linspace(problem.t0, problem.t1, 12)
    args, unravel = ravel_pytree(problem.args)
    in_args = 0 < len(args) <= MOST_INPUTS

    def solve(fused, shift):
        """Shifts the parameters if there are a few, and otherwise the start."""
        start = y0 if in_args else y0 * (1 + shift[0])
        moved = unravel(args * (1 + shift)) if in_args else problem.args
        options = {"solver": solver, "rtol": RTOL, "max_steps": 20_000, "fused": fused}
        return sp.solve_batch(problem.f, start, ts, moved, **options)

    zero = np.zeros(len(args) if in_args else 1)
    a, b = solve(True, zero), solve(False, zero)
    np.testing.assert_array_equal(a._report.status, b._report.status)
    ok = np.asarray(b.success)
    if not ok.any():
        return 0, 0, len(ok)
    same = a.log_ys == b.log_ys
    values = np.where(same, 0, abs(a.log_ys - b.log_ys) / np.maximum(1, abs(b.log_ys)))
    da, db = (
        jax.jacfwd(lambda x, fused=fused: solve(fused, x).ys)(zero)[ok]
        for fused in (True, False)
    )
    # With no predator, Holling's prey grows until a derivative of f overflows.
    finite = [np.isfinite(x).all(axis=(1, 2, 3)) for x in (da, db)]
    np.testing.assert_array_equal(*finite)
    da, db = da[finite[0]], db[finite[0]]
    size = abs(db).max(axis=(1, 3), keepdims=True) + 1e-300
    return values[ok].max(), np.max(abs(da - db) / size), (~ok).sum()


def main():
    warnings.filterwarnings("ignore", "On a CPU, fused")
    cases = [(*x, sp.SPIDeC()) for x in (NONSTIFF | STIFF).items()]
    cases += [(*x, sp.ImplicitSPIDeC()) for x in (STIFF | NONSTIFF).items()]
    agree = True
    for name, problem, solver in cases:
        if name in (sys.argv[1:] or [name]):
            values, slopes, failed = compare(problem, solver)
            agree &= values < 10 * RTOL and slopes < 1000 * RTOL
            print(
                f"{name}, {type(solver).__name__}: values {values:.0e}, "
                f"derivatives {slopes:.0e}, {failed} of 20 fail alike",
                flush=True,
            )
            jax.clear_caches()
    sys.exit(not agree)


if __name__ == "__main__":
    main()
