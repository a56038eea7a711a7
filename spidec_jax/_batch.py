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

from ._backend.blocks import Workload, in_chunks, in_default_chunks, is_within
from ._backend.compiled import Compiled
from ._backend.cores import (
    in_pieces,
    is_slight,
    may_use_threads,
    piece_size,
    usable_cores,
)
from ._backend.devices import check_devices, on_devices
from ._backend.settings import runs_eagerly
from ._inputs.options import whole_number
from ._inputs.scalars import with_traced_numbers
from ._loops.progress import Bar
from ._model.layout import Layout, as_array, as_state, is_number_list
from ._model.model import VectorField
from ._solution import Solution, announce
from ._solve import StaticOptions, TracedOptions, prepare, solve_one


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
    **options: Any,
) -> Solution:
    """`solve` for every member of a batch, each with its own steps.

    - `in_axes`: the batch axes of `(y0, args)`, as for `jax.vmap`. The default maps
      over starts; `(None, 0)` maps over parameters.
    - `devices`: JAX devices, or a number of them, to spread the batch over.
    - `cores`: the most CPU cores to use; by default, all that the process may. Under
      `jit`, `vmap` or `grad` a device has one, so pass several CPU `devices` there.
    - `chunk_size`: members solved at once on each device or core. It bounds working
      memory.
    - `throw`: raise if any member fails. By default a failed member has `success`
      False, a `message`, and NaN in the rows it did not reach. It leaves the other
      members' values alone and adds nothing to a gradient.
    - `progress`: show a bar.
    - `options`: as for `solve`; they are shared by all members.

    Returns a `Solution` whose `ys` has shape `(members, len(ts), *state)`.

    >>> import spidec_jax as sp
    >>> decay = lambda t, y, k: -k * y
    >>> sol = sp.solve_batch(decay, 1.0, [0, 1], [1, 2, 3], in_axes=(None, 0))
    >>> print(sol.ys.shape, f"{sol.ys[2, -1]:.4f}")
    (3, 2) 0.0498
    """
    unknown = options.keys() - list(inspect.signature(prepare).parameters)[2:]
    if unknown:
        raise TypeError(f"solve_batch has no option {min(unknown)!r}. See help(solve).")
    inputs, axes, members = _batch_axes(as_state(y0), args, in_axes)
    layout = Layout.of(jax.tree.map(_one_member, inputs[0], axes[0], is_leaf=_is_none))
    static, traced = prepare(layout, ts, **options)
    devices = _as_devices(devices)
    check_devices(devices, inputs)
    if chunk_size is not None:
        chunk_size = whole_number(chunk_size, "chunk_size", 1, 2**31 - 1)
    cores = usable_cores() if cores is None else whole_number(cores, "cores", 1, 2**16)
    load = static.workload(traced.solver._scheme, layout.size)
    plan = _Plan(load, chunk_size, devices, bool(progress))

    def run(args: Any) -> Solution:
        problem = f, (inputs[0], args), axes, static, traced
        solution = _on_cores(problem, plan, members, cores)
        return _solve_members(*problem, plan, None) if solution is None else solution

    try:
        solution = with_traced_numbers(run, f, inputs[1])
    except (IndexError, TypeError, ValueError) as error:
        if in_axes == (0, None) and args is not None:
            error.add_note(
                "By default solve_batch takes the first axis of y0 for the members. "
                "For one start and many parameters, pass in_axes=(None, 0)."
            )
        raise
    return announce(solution, throw=throw, fixed=static.grid is not None)


@dataclass(frozen=True)
class _Plan:
    load: Workload
    chunk_size: int | None
    devices: tuple | None
    progress: bool
    piece: int | None = None
    """If given, one call solves only so many of the members."""

    @property
    def cpu_chunk(self) -> int:
        return self.chunk_size or self.load.cpu_chunk


def _on_cores(problem: tuple, plan: _Plan, members: int, cores: int) -> Solution | None:
    """The batch, solved in pieces by several threads; None if it cannot be.

    The pieces do not depend on `cores`, so neither do the results.
    """
    if plan.devices is not None or not may_use_threads(problem):
        return None
    piece = piece_size(members, plan.load.size, plan.cpu_chunk)
    if piece == members and is_slight(members, plan.load.size):
        return None
    quiet = replace(plan, progress=False, piece=piece)
    if (solve := _solve_members.for_any_thread(*problem, quiet, np.int32(0))) is None:
        return None
    done = Bar(members, " solves").advance if plan.progress else lambda count: None
    return in_pieces(solve, members, piece, cores, done)


def _is_none(x: Any) -> bool:
    return x is None


def _one_member(x: Array, axis: int | None) -> jax.ShapeDtypeStruct:
    shape = x.shape if axis is None else x.shape[:axis] + x.shape[axis:][1:]
    return jax.ShapeDtypeStruct(shape, x.dtype)


def _batch_axes(y0: PyTree, args: Any, in_axes: Any) -> tuple[tuple, tuple, int]:
    """The inputs with mapped lists as arrays, each leaf's axis, and the members."""

    def convert(axis: int | None, tree: PyTree) -> PyTree:
        if axis is None:
            return tree
        return jax.tree.map(
            lambda x: as_array(x) if is_number_list(x) or hasattr(x, "to_numpy") else x,
            tree,
            is_leaf=is_number_list,
        )

    def label(axis: int | None, tree: PyTree) -> PyTree:
        def of(x: Any) -> int | None:
            number = eqx.is_array(x) or isinstance(x, float)
            if axis is not None and number and not -np.ndim(x) <= axis < np.ndim(x):
                raise ValueError(f"a value of shape {np.shape(x)} has no axis {axis}")
            return axis if number else None

        return jax.tree.map(of, tree)

    try:
        prefix = tuple(in_axes)
        inputs = jax.tree.map(convert, prefix, (y0, args), is_leaf=_is_none)
        axes = jax.tree.map(label, prefix, inputs, is_leaf=_is_none)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not fit (y0, args): {error}. Give a pair such "
            "as (0, None) for many starts, or (None, 0) for many parameters."
        ) from None
    sizes = set(
        jax.tree.leaves(
            jax.tree.map(
                lambda x, axis: None if axis is None else x.shape[axis], inputs, axes
            )
        )
    )
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The axes that in_axes={in_axes!r} maps must share one length, the number "
            f"of members, but have lengths {sorted(sizes)}."
        )
    return inputs, axes, sizes.pop()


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
    """All members, or a piece of them from the `first`."""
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
        several = not is_within(jax.tree.leaves(share)[0].shape[0], plan.cpu_chunk)
        options = replace(static, in_chunks=several)

        @jax.jit  # So that f is traced once, whatever the sizes of the chunks.
        def solve_member(member: PyTree) -> Solution:
            y0, args = eqx.combine(member, common[0])
            return solve_one(f, y0, args, options, common[1])

        def solve_chunk(chunk: PyTree) -> Solution:
            if runs_eagerly((chunk, common)):
                solution = lax.map(solve_member, chunk)
            else:
                solution = jax.vmap(solve_member)(chunk)
            if bar is not None:
                # Counting the results makes the bar wait for them.
                bar.add((solution.stats["num_steps"] >= 0).sum())
            return solution

        if plan.chunk_size is not None:
            return in_chunks(solve_chunk, share, plan.chunk_size)
        return in_default_chunks(solve_chunk, share, plan.load)

    return on_devices(solve_share, mapped, (common, traced), plan.devices)
