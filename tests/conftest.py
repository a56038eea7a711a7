import gc
import os

import jax
import pytest

# Each core has a worker, which inherits this. Idle BLAS threads would spin there.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Nearly all the tests' time is compiling. It takes a third less with LLVM's passes off,
# and half as long with the older code generator that JAX 0.10 still has.
if "AS_USERS_COMPILE" not in os.environ:
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    # Split into modules at that level, two copies of a step can round differently. Then
    # Diffrax's checkpointed adjoint recomputes other steps than it took.
    flags.append("--xla_cpu_parallel_codegen_split_count=1")
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
        # There these passes take a third of what is left.
        passes = "while-loop-invariant-code-motion", "while-loop-trip-count-annotator"
        passes += "simplify-while-loops", "cpu-parallel-task-assigner"
        flags.append("--xla_disable_hlo_passes=" + ",".join(passes))
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    # Without a traceback on each operation, lowering takes a sixth less.
    for name, value in [
        ("jax_traceback_in_locations_limit", 0),
        ("jax_include_full_tracebacks_in_locations", False),
    ]:
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)  # For the tests that start a process.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def small_heap():
    """Spare the collector what JAX has cached for earlier tests.

    JAX's leak checker walks the whole heap after each trace, which takes minutes.
    Collecting only between tests also speeds up tracing.
    """
    gc.disable()
    gc.collect()
    gc.freeze()
