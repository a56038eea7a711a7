"""Spreading a batch over a mesh of devices, and taking sharded inputs."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._xla.blocks import padded, unpadded

T = TypeVar("T")
U = TypeVar("U")


def computes_on_cpu() -> bool:
    """Would a function of NumPy arrays be compiled for a CPU, if it were called now?"""
    return all(device.platform == "cpu" for device in jnp.zeros(()).devices())


def replicated(tree: T) -> T:
    """`tree`, with every sharded array replicated. A single solve is never split."""

    def whole(x: Any) -> Any:
        if not isinstance(x, jax.Array) or not any((on := jax.typeof(x).sharding).spec):
            return x
        return jax.reshard(x, NamedSharding(on.mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def check_devices(devices: tuple | None, inputs: PyTree) -> None:
    """Refuse `devices` other than those of a mesh that is in use already."""
    mesh = _mesh_in_use(inputs)
    if devices is None or mesh is None:
        return
    placed = [
        x.sharding.device_set
        for x in jax.tree.leaves(inputs)
        if _is_concrete(x) and x.committed
    ]
    with contextlib.suppress(ValueError):  # Under jit, a mesh has only a shape.
        if not (present := jax.sharding.get_mesh()).empty:
            placed.append(set(present.devices.flat))
    if mesh.size != len(devices) or any(x != set(devices) for x in placed):
        raise ValueError(
            f"devices names {len(devices)} devices, but the inputs or jax.set_mesh use "
            f"others: a mesh of {mesh.size}. Leave devices out, or pass the mesh's own."
        )


def _is_concrete(x: Any) -> bool:
    return isinstance(x, jax.Array) and not isinstance(x, Tracer)


def on_devices(
    fn: Callable[[PyTree, PyTree], U],
    batch: PyTree,
    common: PyTree,
    devices: tuple | None,
) -> U:
    """`fn(batch, common)`, where each device takes a share of the batch's first axis.

    With no `devices`, a batch whose type is split over a mesh is solved where it lies.
    """
    leaves = jax.tree.leaves(batch)
    if devices is None and not any(any(jax.typeof(x).sharding.spec) for x in leaves):
        return fn(batch, common)
    mesh = _mesh_in_use((batch, common)) or Mesh(np.array(devices), ("members",))
    arrays, others = eqx.partition(replicated(common), eqx.is_array)
    members, split = leaves[0].shape[0], PartitionSpec(mesh.axis_names)
    total = (members + mesh.size - 1) // mesh.size * mesh.size
    explicit = tuple(
        name
        for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True)
        if kind == AxisType.Explicit
    )

    def share_out(x: Array) -> Array:
        x = x if total == members else padded(replicated(x), total, 0)
        return (
            jax.reshard(x, NamedSharding(mesh, PartitionSpec(explicit)))
            if explicit
            else x
        )

    def collect(x: Array) -> Array:
        return x if total == members else unpadded(replicated(x), members)

    run = jax.shard_map(
        lambda batch, arrays: fn(batch, eqx.combine(arrays, others)),
        mesh=mesh,
        in_specs=(split, PartitionSpec()),
        out_specs=split,
        check_vma=False,
    )
    return jax.tree.map(collect, run(jax.tree.map(share_out, batch), arrays))


def _mesh_in_use(inputs: PyTree) -> AbstractMesh | None:
    arrays = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array)]
    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(x).sharding.mesh for x in arrays),
    ]
    return next((mesh for mesh in meshes if not mesh.empty), None)
