"""Running a graph on every member, by Mosaic GPU, Mosaic TPU or the interpreter."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas as pl
from jaxtyping import Array

from .._jaxpr.scalars import Scalar
from .._xla.blocks import padded
from .analysis import Flow
from .emit import Emitter
from .graph import INDEX, Buffer, Statement, in_memory
from .limits import CannotFuse

_BLOCKS = {"cuda": (128,), "tpu": (8, 128), "cpu": (2, 8)}
"""The members in a block: a warpgroup's threads on a GPU, and a vector register on a
TPU. The interpreter is only for checking, so it takes few."""
_TPU_MEMORY = 96 * 2**20
"""The bytes that a kernel may use, of a v5e's 128 MiB of vector memory."""

_TPU_DEFAULT = 8 * 2**20
"""The bytes that fit within Mosaic's default limit."""

Kernel = Callable[..., None]
"""Takes a reference for each buffer, of shape (rows, *block)."""


def launch(
    platform: str,
    statements: list[Statement],
    inputs: dict[Buffer, Array],
    returned: list[Buffer],
    members: int,
) -> dict[Buffer, Array]:
    """Run `statements` for every member, to fill the `returned` buffers.

    An input has a column for each member, or one column that all share.
    """
    flow, block = Flow.of(statements, returned), _BLOCKS[platform]
    size = math.prod(block)
    total, zero = -(-members // size) * size, Buffer(INDEX, 1, contents=np.zeros(1))
    read = [zero, *(x for x in flow.buffers if not x.written)]
    written = [x for x in flow.buffers if x.written]

    def operand(buffer: Buffer) -> Array:
        x = inputs[buffer] if buffer.contents is None else buffer.contents[:, None]
        x = jnp.asarray(x, in_memory(buffer.dtype))
        return padded(x, size if x.shape[1] == 1 else total, 1)

    def kernel(*refs: Any) -> None:
        ref_of = dict(zip(read + written, refs, strict=True))
        Emitter(flow, lambda x, k: ref_of[x].at[k], refs[0][0], platform).run(
            statements
        )

    if platform == "tpu":
        _check_types(flow)
    # In the interpreter, XLA would fold the zeros that hide a constant.
    operands = lax.optimization_barrier(list(map(operand, read)))
    types = [jax.ShapeDtypeStruct((x.rows, total), in_memory(x.dtype)) for x in written]
    run = _on_gpu if platform == "cuda" else _in_blocks
    results = run(platform, kernel, operands, types)
    return {buffer: x[:, :members] for buffer, x in zip(written, results, strict=True)}


def _check_types(flow: Flow) -> None:
    if any(isinstance(x, Scalar) and x.dtype.itemsize > 4 for x in flow.needed):
        raise CannotFuse(
            "has no 64-bit numbers on a TPU, so jax_enable_x64 must be off"
        )


def _on_gpu(
    platform: str, kernel: Kernel, operands: list[Array], types: list[Any]
) -> list[Array]:
    """Each thread is a member, and reads and writes global memory."""
    from jax.experimental.pallas import mosaic_gpu

    (size,), lanes = _BLOCKS[platform], mosaic_gpu.LoweringSemantics.Lane

    def on_block(*refs: Any) -> None:
        own = pl.ds(lax.axis_index("block") * size, size)
        kernel(*(x if x.shape[1] == size else x.at[:, own] for x in refs))

    return mosaic_gpu.kernel(
        on_block,
        out_type=types,
        grid=(types[0].shape[1] // size,),
        grid_names=("block",),
        # Warpgroup semantics would infer a layout for each of thousands of values.
        compiler_params=mosaic_gpu.CompilerParams(lowering_semantics=lanes),
    )(*operands)


def _in_blocks(
    platform: str, kernel: Kernel, operands: list[Array], types: list[Any]
) -> list[Array]:
    """For a TPU and the interpreter. A block's rows are all copied to vector memory."""
    high, wide = _BLOCKS[platform]

    def tiled(x: Any) -> tuple[int, int, int]:
        return x.shape[0], x.shape[1] // wide, wide

    def spec(x: Any) -> pl.BlockSpec:
        shared, zero = x.shape[1] == high * wide, np.int32(0)
        return pl.BlockSpec(
            (x.shape[0], high, wide), lambda k: (zero, zero if shared else k, zero)
        )

    rows = sum(x.shape[0] for x in (*operands, *types))
    results = pl.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct(tiled(x), x.dtype) for x in types],
        grid=(types[0].shape[1] // (high * wide),),
        in_specs=list(map(spec, operands)),
        out_specs=list(map(spec, types)),
        interpret=platform == "cpu",
        compiler_params=_tpu_options(rows) if platform == "tpu" else None,
    )(*(x.reshape(tiled(x)) for x in operands))
    return [x.reshape(len(x), -1) for x in results]


def _tpu_options(rows: int) -> Any:
    from jax.experimental.pallas import tpu

    each = 2 * 4 * math.prod(_BLOCKS["tpu"])  # Two blocks are in flight.
    if rows * each > _TPU_MEMORY:
        raise CannotFuse(
            f"has room on a TPU for {_TPU_MEMORY // each:,} numbers of a member's, and "
            f"the saved points and inputs take {rows:,}"
        )
    limit = None if rows * each <= _TPU_DEFAULT else rows * each + _TPU_DEFAULT
    return tpu.CompilerParams(vmem_limit_bytes=limit)
