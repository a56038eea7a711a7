import gc
import os

import jax
import pytest

# Nearly all the tests' time is compiling. JAX 0.10 still has its older code generator,
# which takes half as long. The same flag in XLA_FLAGS, set to true, overrides this.
if jax.__version_info__ < (0, 11):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def small_heap():
    """Spare the collector what JAX has cached for earlier tests.

    JAX's leak checker walks the whole heap after each trace, which takes minutes.
    """
    gc.collect()
    gc.freeze()
