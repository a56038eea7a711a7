"""`solve_batch`: many solves, in chunks and across devices."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ._dispatch.cores import (
    in_pieces,
    is_slight,
    may_use_threads,
    piece_size,
    usable_cores,
)
from ._dispatch.devices import check_devices, on_devices
from ._dispatch.jit import Compiled
from ._inputs.members import (
    ONE_START,
    batch_axes,
    count_members,
    in_member_order,
    member_layout,
)
from ._inputs.options import whole_number
from ._inputs.scalars import with_traced_numbers
from ._inputs.timing import as_timing
from ._integrate.progress import Bar
from ._kernel.limits import CannotFuse, check_workload
from ._model.args import as_args
from ._model.layout import as_state
from ._model.model import VectorField
from ._options import StaticOptions, TracedOptions, prepare
from ._solution import Solution, raise_or_warn
from ._solve import solve_one
from ._xla.blocks import Workload, in_chunks, in_default_chunks
from ._xla.settings import runs_eagerly


def solve_batch(
    f: VectorField,
    y0: PyTree,
    ts: Any,
    args: Any = None,
    *,
    in_axes: tuple[Any, Any] = (0, None),
    devices: Sequence[Any] | int | None = None,
    cores: int | None = None,
    chunk_size: int | None = None,
    throw: bool = False,
    progress: bool = False,
    fused: bool = False,
    **options: Any,
) -> Solution:
    """`solve` for every member of a batch, each with its own steps.

    `ts`, `jump_ts` and each entry of `doses` are shared, or have a leading axis with
    one row per member. Lists of unequal length are padded, `ts` with its last time.

    Args:
        f: The model of one member.
        y0: The initial states, or one for all members; see `in_axes`.
        ts: The times to save. With `dt`, they must be shared.
        args: The parameters of all members, or of each; see `in_axes`.
        in_axes: The batch axes of `(y0, args)`, as for `jax.vmap`. The default maps
            over starts, `(None, 0)` over parameters, and `(None, None)` over neither.
        devices: JAX devices, or a number of them, to spread the batch over.
        cores: The most CPU cores to use; by default, all that are available. Under
            `jit`, `vmap` or `grad` each device uses one core, so pass several CPU
            `devices` there.
        chunk_size: Members solved at once on each device or core. It bounds working
            memory.
        throw: Raise if any member fails. By default a failed member has `success`
            False, a `message`, and NaN in the rows it did not reach. It leaves the
            other members' values alone and adds nothing to a gradient.
        progress: Show a bar.
        fused: On a GPU or TPU, run each member's whole solve inside one Pallas kernel.
            It supports up to 32 states (12 if implicit), and first derivatives with
            respect to up to 64 numbers. It needs JAX 0.11, and an A100 or a later
            card, but has never been run on one. On a CPU it is interpreted, for
            checking only.
        **options: As for `solve`.

    Returns:
        A `Solution` whose `ys` has shape `(members, times, *state)`.

    Examples:
        >>> import spidec_jax as sp
        >>> decay = lambda t, y, k: -k * y
        >>> sol = sp.solve_batch(decay, 1.0, [0, 1], [1, 2, 3], in_axes=(None, 0))
        >>> print(sol.ys.shape, f"{sol.ys[2, -1]:.4f}")
        (3, 2) 0.0498
    """
    unknown = options.keys() - list(inspect.signature(prepare).parameters)[2:]
    if unknown:
        raise TypeError(f"solve_batch has no option {min(unknown)!r}. See help(solve).")
    given = {name: options.pop(name, None) for name in ("jump_ts", "doses")}
    given = in_member_order({"y0": y0, "args": args, "ts": ts} | given, in_axes)
    y0, args = as_state(given["y0"]), as_args(given["args"])
    (y0, args), axes = batch_axes(y0, args, in_axes)
    layout = member_layout(y0, axes[0])
    timing, timing_axes = as_timing(
        given["ts"],
        given["jump_ts"],
        given["doses"],
        layout,
        fixed=options.get("dt") is not None,
    )
    inputs, axes = (y0, args, timing), (*axes, timing_axes)
    members = count_members(inputs, axes, in_axes)
    static, traced = prepare(layout, timing.longest_span(), **options)
    traced = traced._replace(ts=None)  # Each member takes `ts` from `timing`.
    devices = _as_devices(devices)
    check_devices(devices, inputs)
    if chunk_size is not None:
        chunk_size = whole_number(chunk_size, "chunk_size", 1, 2**31 - 1)
    cores = usable_cores() if cores is None else whole_number(cores, "cores", 1, 2**16)
    load = static.workload(traced.solver._scheme, layout.size)
    if fused:
        check_workload(load)
        static = replace(static, fused=True)
    plan = _Plan(
        load=load, chunk_size=chunk_size, devices=devices, progress=bool(progress)
    )

    def run(args: Any) -> Solution:
        problem = f, (y0, args, timing), axes, static, traced
        solution = None if fused else _on_cores(problem, plan, members, cores)
        return _solve_members(*problem, plan, None) if solution is None else solution

    try:
        solution = with_traced_numbers(run, f, args)
    except CannotFuse:
        raise
    except (IndexError, TypeError, ValueError) as error:
        per_member_timing = bool(jax.tree.leaves(timing_axes))
        if in_axes == (0, None) and (args is not None or per_member_timing):
            error.add_note(ONE_START)
        raise
    return raise_or_warn(solution, throw=throw, fixed=static.grid is not None)


@dataclass(frozen=True)
class _Plan:
    """How a batch is divided among devices, threads and chunks."""

    load: Workload
    chunk_size: int | None
    devices: tuple | None
    progress: bool
    piece: int | None = None
    """The number of members that one call solves, or None for the whole batch."""

    @property
    def cpu_chunk(self) -> int:
        return self.chunk_size or self.load.cpu_chunk


def _on_cores(problem: tuple, plan: _Plan, members: int, cores: int) -> Solution | None:
    """Solve the batch in pieces on several threads; None if threads do not apply.

    The size of a piece does not depend on `cores`, so neither do the results.
    """
    if plan.devices is not None or not may_use_threads(problem):
        return None
    piece = piece_size(members, plan.load.size, plan.cpu_chunk)
    if piece == members and is_slight(members, plan.load.size):
        return None
    piece_plan = replace(plan, progress=False, piece=piece)
    if (
        solve := _solve_members.for_any_thread(*problem, piece_plan, np.int32(0))
    ) is None:
        return None
    done = Bar(members, " solves").advance if plan.progress else lambda count: None
    return in_pieces(solve, members, piece, cores, done)


def _as_devices(devices: Any) -> tuple | None:
    if devices is None:
        return None
    if isinstance(devices, int):
        count = whole_number(devices, "devices", 1, jax.device_count())
        return tuple(jax.devices()[:count])
    chosen = tuple(np.ravel(np.array(devices, dtype=object)))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(
            f"devices must be a list such as jax.devices(), not {devices!r}."
        )
    return chosen


@Compiled
def _solve_members(
    f: VectorField,
    inputs: tuple,
    axes: tuple,
    static: StaticOptions,
    traced: TracedOptions,
    plan: _Plan,
    first: Array | None,
) -> Solution:
    """Solve all members, or `plan.piece` of them starting at index `first`."""
    mapped = jax.tree.map(
        lambda x, axis: None if axis is None else jnp.moveaxis(x, axis, 0), inputs, axes
    )
    if first is not None:
        chosen = first + jnp.arange(plan.piece, dtype=jnp.int32)
        mapped = jax.tree.map(lambda x: jnp.take(x, chosen, 0, mode="clip"), mapped)
    common = jax.tree.map(lambda x, axis: x if axis is None else None, inputs, axes)
    members = jax.tree.leaves(mapped)[0].shape[0]
    bar = (
        Bar(math.ceil(members / jax.process_count()), " solves")
        if plan.progress
        else None
    )

    def solve_share(share: PyTree, common: PyTree) -> Solution:
        @jax.jit  # So that f is traced once, whatever the sizes of the chunks.
        def solve_member(member: PyTree) -> Solution:
            shared_inputs, options = common
            y0, args, timing = eqx.combine(member, shared_inputs)
            return solve_one(f, y0, args, static, options._replace(**timing._asdict()))

        def solve_chunk(chunk: PyTree) -> Solution:
            if runs_eagerly((chunk, common)):
                solution = lax.map(solve_member, chunk)
            else:
                solution = jax.vmap(solve_member)(chunk)
            if bar is not None:
                # The count depends on the results, so the bar waits for them.
                bar.add((solution.stats["num_steps"] >= 0).sum())
            return solution

        if plan.chunk_size is not None:
            return in_chunks(solve_chunk, share, plan.chunk_size)
        if static.fused:  # Chunks would be a loop outside the kernel.
            return solve_chunk(share)
        return in_default_chunks(solve_chunk, share, plan.load)

    return on_devices(solve_share, mapped, (common, traced), plan.devices)
