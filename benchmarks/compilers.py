"""`python -m benchmarks.compilers`: both paths, compiled for an H100 and a TPU v5e.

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

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import spidec_jax as sp
from spidec_jax import problems

from .launches import Count, Program
from .measure import print_table

_MEMBERS = 2**16
_MOST_IN_STEP = Count(kernels=45, decisions=2)
_DEVICES = "gpu", "tpu"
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
_H100 = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "cuda_compute_capability": "{ major: 9 }",
    "device_memory_size": 84_978_434_048,
    "fpus_per_core": 128,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
}


class Case(NamedTuple):
    model: str
    work: str
    fused: bool

    def program(self) -> tuple[Callable, list[np.ndarray]]:
        problem = getattr(problems, self.model)()
        solver = sp.ImplicitSPIDeC() if self.work == "implicit" else sp.SPIDeC()
        ts = np.linspace(problem.t0, problem.t1, 101 if self.work == "saved" else 2)

        def values(y0: Any, args: Any) -> Any:
            options = {"solver": solver, "fused": self.fused}
            return sp.solve_batch(problem.f, y0, ts, args, **options).ys

        gradient = jax.grad(lambda y0, args: values(y0, args).sum(), 1)
        inputs = np.tile(problem.y0, (_MEMBERS, 1)), problem.args
        return gradient if self.work == "gradient" else values, [
            *map(np.float32, inputs)
        ]


def _cases(short: bool) -> list[Case]:
    every = [
        Case(model, work, fused)
        for fused in (False, True)
        for model in ("lotka_volterra", "seir")
        for work in ("explicit", "saved", "implicit", "gradient")
    ]
    few = [x for x in every if x.work == "explicit" and x.model == "seir"]
    few += [x for x in every if x.fused and x.model != "seir" and x.work != "saved"]
    return few if short else every


def _description(device: str) -> Any:
    if device == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu")
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        f'platform_name: "CUDA" gpu_device_info {{ {fields} }} dnn_version_info '
        '{ major: 9 minor: 12 } device_description_str: "NVIDIA H100 80GB HBM3"'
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
    mesh = Mesh(np.array(_description(device).devices[:1]), "one")
    (fn, inputs), whole = case.program(), NamedSharding(mesh, PartitionSpec())
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole) for x in inputs]
    start = time.perf_counter()
    with _printed() as log, jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        compiled = jax.jit(fn).lower(*types).compile()
    seconds, program = time.perf_counter() - start, Program(compiled.as_text() or "")
    step = program.loop_in("attempts", usual=case.work != "implicit")
    registers = re.search(r"Used (\d+) registers", log[0])
    spilt = re.search(r"(\d+) bytes spill stores", log[0])
    memory: Any = compiled.memory_analysis()

    faults = []
    if case.fused and any(program.loops()):
        faults.append("a loop is outside the kernel")
    if device == "gpu" and case.work == "explicit":
        if case.fused and not (spilt and spilt[1] == "0"):
            faults.append("it spills registers")
        if not case.fused and not (step and np.less_equal(step, _MOST_IN_STEP).all()):
            faults.append(f"a step is past {_MOST_IN_STEP}")
    row = [
        *case[:2],
        "fused" if case.fused else "default",
        step or "–",
        program.open_loops(),
        *(x[1] if x else "–" for x in (registers, spilt)),
        f"{memory.temp_size_in_bytes / 1e6:.0f}",
        f"{seconds:.0f}",
    ]
    return row, [f"{case}: {x}" for x in faults]


def _compile_all(device: str, short: bool) -> None:
    rows, faults = zip(*(_measure(device, x) for x in _cases(short)), strict=True)
    header = ["model", "work", "path", "a step: kernels / decisions", "all loops"]
    print_table(
        [*header, "registers", "spilt, bytes", "memory, MB", "compile, s"], rows
    )
    sys.exit("\n".join(sum(faults, [])) or 0)


def _lower_all(device: str, short: bool) -> None:
    """JAX's own half of the work, which needs no plugin."""
    for case in _cases(short):
        fn, inputs = case.program()
        platform = "cuda" if device == "gpu" else device
        lowered = jax.jit(fn).trace(*inputs).lower(lowering_platforms=(platform,))
        if case.fused and "stablehlo.while" in lowered.as_text():
            sys.exit(f"{case}: a loop is outside the kernel")
    print(
        f"All {len(_cases(short))} programs lower; no fused one has a loop outside.\n"
    )


def _without_network() -> list[str] | None:
    for command in ["unshare", "-n"], ["unshare", "-rn"]:
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            subprocess.run([*command, "true"], check=True, capture_output=True)
            return command
    return None


def _what_is_missing(device: str) -> str | None:
    if device == "gpu":
        if not find_spec("jax_cuda13_plugin"):
            return "JAX's CUDA 13 plugin is not installed"
        return None if shutil.which("ptxas") else "ptxas is not on the path"
    if not find_spec("libtpu"):
        return "libtpu is not installed"
    # With a network, libtpu may look for a cloud's metadata server.
    return None if _without_network() else "unshare cannot take the network away"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="five programs, not 16")
    parser.add_argument("--only", choices=_DEVICES, help="one device")
    parser.add_argument("--stage", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.stage:
        stage = _compile_all if options.stage == "compile" else _lower_all
        return stage(options.only, options.short)
    if jax.__version_info__ < (0, 12):
        sys.exit(f"This needs JAX 0.12 or later, not {jax.__version__}.")
    failed = False
    for device in [options.only] if options.only else _DEVICES:
        print(f"## {device.upper()}, JAX {jax.__version__}\n", flush=True)
        if missing := _what_is_missing(device):
            print(f"NOT COMPILED: {missing}.", flush=True)
        # Each in a process of its own, which starts with these settings and no network.
        command = [*(_without_network() or []), sys.executable, "-m", __spec__.name]
        command += ["--only", device, "--stage", "lower" if missing else "compile"]
        command += ["--short"] * options.short
        failed |= subprocess.run(command, env=os.environ | _ENVIRONMENT).returncode != 0
    sys.exit(failed)


if __name__ == "__main__":
    main()
