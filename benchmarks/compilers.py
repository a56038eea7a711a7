"""`python -m benchmarks.compilers`: both paths, compiled for GPUs and a TPU v5e.

It needs no such device, and fails if a count is past its limit.
"""

import argparse
import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import spidec_jax as sp
from spidec_jax import problems
from spidec_jax._kernel.limits import CannotFuse
from spidec_jax._xla.versions import COMPILES_KERNELS

from .launches import Count, Program
from .measure import print_table

_MEMBERS = 2**16
_MOST_EXPLICIT = Count(kernels=60, decisions=3)
_MOST_IMPLICIT_KERNELS = 120
_MOST_MEMORY = 2
"""A fused solve's working memory, over its results."""
_ENVIRONMENT = {
    "JAX_ENABLE_X64": "0",
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "MOSAIC_GPU_DUMP_PTXAS": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_LOG_DIR": "disabled",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
_EVERY_CARD = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
}
_FIELDS = """cuda_compute_capability clock_rate_ghz core_count fpus_per_core
    threads_per_core_limit device_memory_size memory_bandwidth l2_cache_size
    shared_memory_per_block_optin shared_memory_per_core""".split()
_CARDS = {
    "H100": ("{major: 9}", 1.98, 132, 128, 2048)
    + (84_978_434_048, 3_352_320_000_000, 50 * 2**20, 227 * 2**10, 228 * 2**10),
    "A100": ("{major: 8}", 1.41, 108, 64, 2048)
    + (40 * 2**30, 1_555_000_000_000, 40 * 2**20, 163 * 2**10, 164 * 2**10),
    "T4": ("{major: 7 minor: 5}", 1.59, 40, 64, 1024)
    + (16 * 2**30, 320_000_000_000, 4 * 2**20, 64 * 2**10, 64 * 2**10),
}
_DEVICES = *_CARDS, "TPU"
_LARGEST = {
    "chain of 32": lambda: problems.chain(32),
    "12 species": lambda: problems.community(12),
}
"""At the limits of `fused=True`, for the explicit and the implicit solver."""


class Case(NamedTuple):
    model: str
    work: str
    """The solver, "explicit" or "implicit"; or the former's "gradient"."""
    saves: int
    fused: bool

    def program(self) -> tuple[Callable, list[np.ndarray]]:
        problem = (_LARGEST.get(self.model) or getattr(problems, self.model))()
        solver = sp.ImplicitSPIDeC() if self.work == "implicit" else sp.SPIDeC()
        ts = np.linspace(problem.t0, problem.t1, self.saves + 1)

        def solve(y0: Any, args: Any) -> sp.Solution:
            options = {"solver": solver, "fused": self.fused}
            return sp.solve_batch(problem.f, y0, ts, args, **options)

        # The worst case of each: the fewest results for memory, and all for kernels.
        fn = (lambda *x: solve(*x).ys) if self.fused else solve
        if self.work == "gradient":
            fn = jax.grad(lambda *x: solve(*x).ys.sum(), 1)
        inputs = np.tile(problem.y0, (_MEMBERS, 1)), problem.args
        return fn, [*map(np.float32, inputs)]


def _cases(device: str, short: bool) -> list[Case]:
    quick = [
        Case("seir", "explicit", 100, False),
        Case("rober", "implicit", 100, False),
        Case("seir", "explicit", 1, True),
        Case("seir", "explicit", 100, True),
        Case("rober", "implicit", 1, True),
        Case("lotka_volterra", "gradient", 1, True),
    ]
    if device in ("A100", "T4"):
        return [x for x in quick if x.fused][: 1 if device == "T4" else None]
    more = [
        Case("lotka_volterra", "explicit", 100, False),
        Case("chain of 32", "explicit", 100, False),
        Case("seir", "implicit", 100, False),
        Case("seir", "gradient", 100, False),
        Case("lotka_volterra", "explicit", 1, True),
        Case("chain of 32", "explicit", 1, True),
        Case("12 species", "implicit", 1, True),
    ]
    return sorted(quick + more * (not short), key=lambda x: x.fused)


def _description(device: str) -> Any:
    if device == "TPU":
        return topologies.get_topology_desc("v5e:2x2", "tpu")
    fields = _EVERY_CARD | dict(zip(_FIELDS, _CARDS[device], strict=True))
    fields = " ".join(f"{name}: {value}" for name, value in fields.items())
    config = (
        f'platform_name: "CUDA" gpu_device_info {{ {fields} }} dnn_version_info '
        f'{{ major: 9 minor: 12 }} device_description_str: "NVIDIA {device}"'
    )
    return topologies.get_topology_desc(
        "", "cuda", target_config=config, topology="1x1x1"
    )


@contextlib.contextmanager
def _printed() -> Iterator[list[str]]:
    """Afterwards, it holds what compiled code has written to either stream."""
    text, streams = [], {number: os.dup(number) for number in (1, 2)}
    with tempfile.TemporaryFile("w+") as file:
        for number in streams:
            os.dup2(file.fileno(), number)
        try:
            yield text
        finally:
            for number, old in streams.items():
                os.dup2(old, number)
                os.close(old)
        file.seek(0)
        text.append(file.read())


def _measure(device: str, case: Case) -> tuple[list[Any], list[str]]:
    """A row of the table, and the limits that it is past."""
    target = _description(device).devices[0]
    mesh = Mesh(np.array([target]), "one")
    (fn, inputs), whole = case.program(), NamedSharding(mesh, PartitionSpec())
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole) for x in inputs]
    title = [*case[:3], "fused" if case.fused else "default"]
    start = time.perf_counter()
    try:
        with (
            _printed() as log,
            jax.sharding.use_abstract_mesh(mesh.abstract_mesh),
            # Mosaic writes for the default device, or failing that for an H100.
            mock.patch("jax.extend.backend.get_default_device", lambda: target),
        ):
            compiled = jax.jit(fn).lower(*types).compile()
    except CannotFuse:
        if device != "T4":
            raise
        return [*title, "refused", *"––––"], []
    seconds, program = time.perf_counter() - start, Program(compiled.as_text() or "")
    loop = program.loop_in("attempts")
    registers = re.search(r"Used (\d+) registers", log[0])
    spilt = re.search(r"(\d+) bytes spill stores", log[0])
    memory: Any = compiled.memory_analysis()
    working, results = memory.temp_size_in_bytes, memory.output_size_in_bytes

    holds = {
        "has no loop outside its kernel": not (case.fused and any(program.loops()))
    }
    if device != "TPU" and case.fused:
        architecture = "sm_" + target.compute_capability.replace(".", "")
        holds[f"is assembled for {architecture}"] = architecture in log[0]
        if case.work != "gradient":
            holds["fits in its memory"] = working <= _MOST_MEMORY * results
        if (device, case.work) == ("H100", "explicit") and case.model not in _LARGEST:
            holds["spills nothing"] = bool(spilt) and spilt[1] == "0"
    elif device == "H100" and case.work == "explicit":
        holds[f"is within {_MOST_EXPLICIT}"] = all(np.less_equal(loop, _MOST_EXPLICIT))
    elif device == "H100" and case.work == "implicit":
        holds["is within its kernels"] = loop.kernels <= _MOST_IMPLICIT_KERNELS
    row = [
        *title,
        loop or "–",
        *(x[1] if x else "–" for x in (registers, spilt)),
        f"{working / 1e6:,.1f} / {results / 1e6:,.1f}",
        f"{seconds:.0f}",
    ]
    return row, [f"{case}: not true that it {x}" for x, ok in holds.items() if not ok]


def _compile_all(device: str, short: bool) -> None:
    measured = (_measure(device, x) for x in _cases(device, short))
    rows, faults = zip(*measured, strict=True)
    header = ["model", "work", "saved", "path", "kernels / decisions"]
    header += ["registers", "spilt, bytes", "MB: working / results", "compile, s"]
    print_table(header, rows)
    sys.exit("\n".join(sum(faults, [])) or 0)


def _lower_all(device: str, short: bool) -> None:
    """JAX's own half of the work, which needs no plugin."""
    cases = _cases(device, short)
    for case in cases:
        fn, inputs = case.program()
        platform = "tpu" if device == "TPU" else "cuda"
        lowered = jax.jit(fn).trace(*inputs).lower(lowering_platforms=(platform,))
        if case.fused and "stablehlo.while" in lowered.as_text():
            sys.exit(f"{case}: a loop is outside the kernel")
    print(f"All {len(cases)} programs lower; no fused one has a loop outside.\n")


def _without_network() -> list[str] | None:
    for command in ["unshare", "-n"], ["unshare", "-rn"]:
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            subprocess.run([*command, "true"], check=True, capture_output=True)
            return command
    return None


def _what_is_missing(device: str) -> str | None:
    if device != "TPU":
        if not find_spec("jax_cuda13_plugin"):
            return "JAX's CUDA 13 plugin is not installed"
        return None if shutil.which("ptxas") else "ptxas is not on the path"
    if not find_spec("libtpu"):
        return "libtpu is not installed"
    # With a network, libtpu may look for a cloud's metadata server.
    return None if _without_network() else "unshare cannot take the network away"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only the quickest")
    parser.add_argument("--only", choices=_DEVICES, help="one device")
    parser.add_argument("--stage", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.stage:
        stage = _compile_all if options.stage == "compile" else _lower_all
        return stage(options.only, options.short)
    if not COMPILES_KERNELS:
        sys.exit(f"This needs JAX 0.11 or later, not {jax.__version__}.")
    failed = False
    for device in [options.only] if options.only else _DEVICES:
        print(f"## {device}, JAX {jax.__version__}\n", flush=True)
        if missing := _what_is_missing(device):
            print(f"NOT COMPILED: {missing}.", flush=True)
        # Each in a process of its own, which starts with these settings and no network.
        # One process would assemble every kernel for its first card.
        command = [*(_without_network() or []), sys.executable, "-m", __spec__.name]
        command += ["--only", device, "--stage", "lower" if missing else "compile"]
        command += ["--short"] * options.short
        failed |= subprocess.run(command, env=os.environ | _ENVIRONMENT).returncode != 0
    sys.exit(failed)


if __name__ == "__main__":
    main()
