"""Large states, large batches and long runs."""

import functools
import resource
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from .measure import best_time, in_turns, milliseconds, print_table, relative_error


def scale(toy: bool, out: Path) -> None:
    """Matrix-free steps, the cost of a sweep, a million members, reverse memory."""
    rows = [
        *_matrix_free(toy),
        _sweep_overhead(toy),
        *_members(toy),
        *_reverse_memory(toy),
    ]
    print_table(["work", "measured"], rows)


def _matrix_free(toy: bool) -> list[list[str]]:
    n, end = (12 if toy else 100), 2.0
    wave = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(n))
    symbol = 0.01 * n**2 * (wave[:, None] + wave[: n // 2 + 1])

    def fisher(t: Any, u: Any, args: Any) -> Any:
        around = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return 0.01 * n**2 * (around - 4 * u) + u * (1 - u)

    def undo_diffusion(t: Any, u: Any, args: Any, shift: Any, v: Any) -> Any:
        return jnp.fft.irfft2(jnp.fft.rfft2(v) / (1 + shift * symbol), v.shape)

    x = np.sin(np.pi * np.arange(n) / n) ** 2
    u0 = 0.01 + 0.5 * np.outer(x, x) ** 4
    krylov = lx.BiCGStab(rtol=1e-2, atol=1e-2)
    solver = sp.ImplicitSPIDeC(linear_solver=krylov, preconditioner=undo_diffusion)
    sol = sp.solve(fisher, u0, [0, end], solver=solver)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    explicit = sp.solve(fisher, u0, [0, end], rtol=1e-10)
    steps = int(sol.stats["num_accepted_steps"])
    reach = end / steps * symbol.max() / 2
    error = relative_error(sol.ys, np.asarray(explicit.ys))
    text = (
        f"{steps} steps, of {reach:.0f} times Euler's stability limit on average; "
        f"error {error:.0e}; the process peaks at {peak:.2f} GB"
    )
    seconds = best_time(lambda: sp.solve(fisher, u0, [0, end], solver=solver))[0]
    return [
        [
            f"Fisher's equation, {n * n:,} unknowns, matrix-free",
            f"{seconds:.2f} s; {text}",
        ]
    ]


def _sweep_overhead(toy: bool) -> list[str]:
    problem, steps = problems.momos(8 if toy else 80), 100
    f, args, solver = problem.f, problem.args, sp.SPIDeC.radau(5)
    ours = jax.jit(
        lambda y: (
            sp.solve(
                f, y, [0, steps / 100], args, solver=solver, dt=0.01, throw=False
            ).ys
        )
    )
    bare = jax.jit(
        lambda y: jax.lax.fori_loop(
            0, 21 * steps, lambda _, y: y + 1e-4 * f(0, y, args), y
        )
    )
    y0 = jnp.asarray(problem.y0)
    jax.block_until_ready((ours(y0), bare(y0)))
    step, calls = in_turns([lambda: ours(y0), lambda: bare(y0)], rounds=25) / steps
    text = f"{milliseconds(step)} ms a step, {step / calls:.2f} times its 21 bare calls"
    return [f"GR(5) on MOMOS, {y0.size:,} unknowns", text]


def _members(toy: bool) -> list[list[str]]:
    problem, sizes = problems.lotka_volterra(), [1000] if toy else [10**4, 10**6]
    calls, memories = [], []
    for members in sizes:
        noise = np.random.default_rng(0).standard_normal((members, 2))
        starts = jnp.asarray(np.exp(0.1 * noise))
        run = jax.jit(lambda y: sp.solve_batch(problem.f, y, [0, 10], problem.args).ys)
        program = run.lower(starts).compile()
        calls.append(functools.partial(program, starts))
        memories.append(program.memory_analysis().temp_size_in_bytes / 1e6)
    each = in_turns(calls, rounds=3) / sizes * 1e6
    return [
        [f"{size:,} Lotka–Volterra solves", f"{time:.1f} µs a member; {memory:.2g} MB"]
        for size, time, memory in zip(sizes, each, memories, strict=True)
    ]


def _reverse_memory(toy: bool) -> list[list[str]]:
    rows = []
    for steps in [100] if toy else [1000, 100_000]:

        def total(y0: Any, steps: int = steps) -> Any:
            return sp.solve(
                lambda t, y, _: y * (1 - y), y0, [0, 1], dt=1 / steps
            ).ys.sum()

        program = jax.jit(jax.grad(total)).lower(jnp.ones(1000)).compile()
        memory = program.memory_analysis().temp_size_in_bytes / 1e6
        rows.append(
            [
                f"gradient through {steps:,} fixed steps of 1,000 unknowns",
                f"{memory:.1f} MB",
            ]
        )
    return rows
