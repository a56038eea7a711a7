"""A solve or a step as one JAX primitive, whose body is traced only when it is lowered.

By then `vmap` and the derivatives have chosen its form, and the platform is known. So a
time loop is traced once, and its batch is laid out to suit the device. Until then, each
`vmap` only adds a first axis to the operands, of length 1 where they are shared.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.export import is_symbolic_dim
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, mlir, partial_eval
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from .._jaxpr.traced import Traced
from .._kernel.limits import checked_platform
from .._xla.blocks import Workload, in_blocks
from .._xla.lanes import count_lanes, spread
from .._xla.primitive import Target, compiling_for, lower
from .._xla.settings import solver_settings

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Execution:
    """What decides how a call is run."""

    load: Workload
    effects: frozenset
    """The side effects of f and of a progress bar."""
    eager: bool
    """`jit` is disabled, so the function is called directly."""
    fused: bool = False
    """Run it as one Pallas kernel."""

    @staticmethod
    def of(functions: PyTree, load: Workload, *, reports: bool = False) -> "Execution":
        """From the `Traced` leaves of `functions`. `reports` is for a progress bar."""
        leaves = jax.tree.leaves(functions, lambda x: isinstance(x, Traced))
        traced = [x for x in leaves if isinstance(x, Traced)]
        effects = frozenset().union(*(x.effects for x in traced))
        if reports:
            effects |= jax.make_jaxpr(lambda: jax.debug.callback(print))().effects
        return Execution(load, effects, eager=any(x.is_eager for x in traced))


@dataclass(frozen=True, eq=False)
class Call:
    """The primitive's parameter: the function, and the types of a member's results."""

    execution: Execution
    fn: Callable[..., list[Array]]
    results: tuple[jax.ShapeDtypeStruct, ...]
    num_primals: int
    """The number of leading operands that define the solve.

    The rest are tangents or cotangents. A batch axis that only those have is mapped by
    `vmap`, so that its members share one solve.
    """

    def __repr__(self) -> str:
        return "Call"


def call(
    execution: Execution, fn: Callable[[T], U], like: Callable[[T], U], inputs: T
) -> U:
    """`fn(inputs)`, with the axes of any `vmap` turned into lanes. It has no
    derivative.

    `like(inputs)` must cheaply give values of the result's type. `fn` may close over no
    array.
    """
    if execution.eager:
        return fn(inputs)
    operands, structure = jax.tree.flatten(inputs)
    results, result_structure = jax.tree.flatten(jax.eval_shape(like, inputs))

    def on_leaves(*operands: Array) -> list[Array]:
        return jax.tree.leaves(fn(structure.unflatten(operands)))

    description = Call(execution, on_leaves, tuple(results), len(operands))
    return result_structure.unflatten(
        _call_p.bind(*operands, call=description, depth=0)
    )


def define_call(name: str) -> Primitive:
    """A primitive whose parameters are a `Call` and its `depth` of batch axes."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def compile_and_run(*operands: Array, **params: Any) -> list[Array]:
        with jax.disable_jit(False), solver_settings():
            return jax.jit(functools.partial(primitive.bind, **params))(*operands)

    def add_axis(
        _: Any, operands: list[Array], axes: list[int | None], *, call: Call, depth: int
    ) -> tuple[list[Array], list[int | None]]:
        count = len(call.results)
        if all(axis is None for axis in axes):
            return primitive.bind(*operands, call=call, depth=depth), [None] * count
        operands = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
        return primitive.bind(*operands, call=call, depth=depth + 1), [0] * count

    primitive.def_impl(compile_and_run)
    primitive.def_effectful_abstract_eval(_result_types)
    batching.fancy_primitive_batchers[primitive] = add_axis
    for platform in None, "cpu", "cuda", "tpu":
        mlir.register_lowering(primitive, functools.partial(_lower, platform), platform)
    return primitive


def _batch(types: Sequence[Any], depth: int) -> tuple[tuple[Any, ...], list[Any]]:
    """The batch's shape, and for each axis the mesh axes that it is split over."""
    specs = [tuple(x.sharding.spec) for x in types]
    split = [
        next((x[i] for x in specs if any(x[i : i + 1])), None) for i in range(depth)
    ]
    return jnp.broadcast_shapes(*{x.shape[:depth] for x in types}), split


def _result_types(*types: Any, call: Call, depth: int) -> tuple[list[Any], frozenset]:
    shape, split = _batch(types, depth)
    sharding = max((x.sharding for x in types), key=lambda x: not x.mesh.empty)
    sharding = sharding.update(spec=PartitionSpec(*split))
    results = [
        ShapedArray((*shape, *x.shape), x.dtype, sharding=sharding)
        for x in call.results
    ]
    return results, call.execution.effects


def _lower(
    platform: str | None, context: Any, *values: Any, call: Call, depth: int
) -> Any:
    # With several devices, XLA may split the lanes or add communication.
    devices = getattr(context.module_context.axis_context, "num_devices", None)
    target = Target.ACCELERATOR if devices in (None, 1) else Target.ACCELERATORS
    target = Target.CPU if platform == "cpu" else target
    if call.execution.fused:
        from .._kernel.fuse import in_kernel  # Importing Pallas is slow.

        backend = context.module_context.backend  # None in an export.
        present = backend.devices() if backend else ()
        platform = checked_platform(platform, present, devices)
        fused = functools.partial(in_kernel, platform, call.fn)
        call, target = replace(call, fn=fused), Target.KERNEL
    run = functools.partial(_run, call, depth, target is Target.CPU and devices == 1)
    with compiling_for(target):
        return lower(run, True, context, *values)


def _run(call: Call, depth: int, one_cpu: bool, *operands: Array) -> list[Array]:
    """Fold batch axes into the lanes where that pays, and `vmap` over the others."""
    execution = call.execution
    shape, split = _batch(list(map(jax.typeof, operands)), depth)
    folded = [
        axis
        for axis in range(depth)
        if not split[axis]
        and any(x.shape[axis] != 1 for x in operands[: call.num_primals])
    ]
    own = [
        x for x in operands[: call.num_primals] if any(x.shape[i] != 1 for i in folded)
    ]
    in_lanes = execution.fused or execution.load.goes_in_lanes(
        math.prod(shape[axis] for axis in folded),
        max((math.prod(x.shape[depth:]) for x in own), default=0),
    )
    folded = folded if in_lanes else []
    sizes, last = [shape[axis] for axis in folded], range(-len(folded), 0)

    def fold(x: Array) -> Array:
        x = jnp.moveaxis(x[..., 0], folded, last)
        own = x.shape[: x.ndim - len(folded)]
        if all(size == 1 for size in x.shape[len(own) :]):
            return x.reshape(*own, 1)
        return jnp.broadcast_to(x, (*own, *sizes)).reshape(*own, math.prod(sizes))

    def unfold(x: Array) -> Array:
        return jnp.moveaxis(x.reshape((*x.shape[:-1], *sizes)), last, folded)[..., None]

    # No blocks with side effects: a bar would restart, and padding lanes would print.
    sized = not any(map(is_symbolic_dim, shape))
    for_cpu = one_cpu and sized and in_lanes and not execution.effects

    def on_lanes(*operands: Array) -> list[Array]:
        return spread(call.fn(*operands), count_lanes(operands))

    run = on_lanes
    for _ in range(depth - len(folded)):
        run = functools.partial(_mapped, run)
    if for_cpu:
        run = functools.partial(in_blocks, run, call.num_primals, execution.load.block)
    return list(map(unfold, run(*map(fold, operands))))


def _mapped(fn: Callable[..., list[Array]], *operands: Array) -> list[Array]:
    """`jax.vmap` over the first axis, where an axis of length 1 is shared."""
    axes = [None if x.shape[0] == 1 else 0 for x in operands]
    (size,) = jnp.broadcast_shapes(*{x.shape[:1] for x in operands})
    operands = tuple(x[0] if x.shape[0] == 1 else x for x in operands)
    return jax.vmap(fn, tuple(axes), axis_size=size)(*operands)


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Dead-code elimination of results, which XLA cannot do inside a kernel."""
    equation: JaxprEqn = rest[-1]  # What comes between depends on the version of JAX.
    old: Call = equation.params["call"]
    if not (any(used) or equation.effects):
        return [False] * len(equation.invars), None

    def kept(items: Sequence[T]) -> list[T]:
        return list(itertools.compress(items, used))

    new = replace(old, fn=lambda *x: kept(old.fn(*x)), results=tuple(kept(old.results)))
    params = equation.params | {"call": new}
    equation = equation.replace(outvars=kept(equation.outvars), params=params)
    return [True] * len(equation.invars), equation


_call_p = define_call("spidec_call")
partial_eval.dce_rules[_call_p] = _without_unused
