"""Checks a batch on two devices; `test_batch` runs it, as JAX must start afresh.

With no argument the devices are in this process. With `launch`, inside a new network
namespace, it starts two copies of itself that have one device each.
"""

import fcntl
import re
import socket
import struct
import subprocess
import sys

COORDINATOR = "127.0.0.1:29517"


def launch():
    assert [
        name for _, name in socket.if_nameindex() if name.startswith(("lo", "e"))
    ] == ["lo"]
    set_flags, up = 0x8914, 0x1
    with socket.socket() as control:
        fcntl.ioctl(control, set_flags, struct.pack("16sH22x", b"lo", up))
    socket.sethostname("localhost")
    workers = [subprocess.Popen([sys.executable, __file__, rank]) for rank in "01"]
    try:
        assert [worker.wait(500) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def check(rank):
    import jax
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    if rank is None:
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        jax.distributed.initialize(
            COORDINATOR, 2, rank, coordinator_bind_address=COORDINATOR
        )
    from jax.experimental.multihost_utils import process_allgather

    import spidec_jax as sp

    y0, devices = np.linspace(0.1, 0.9, 7), jax.devices()
    assert len(devices) == 2

    def run(r, y0):
        f = lambda t, y, r: jax.numpy.mean(r) * y * (1 - y)  # noqa: E731
        ts = np.add.outer(np.arange(len(y0)), [0, 1])  # Each member has its own.
        return sp.solve_batch(f, y0, ts, r, devices=devices, rtol=1e-9).ys[:, -1]

    exact = 1 / (1 + (1 / y0 - 1) * np.exp(-2))
    np.testing.assert_allclose(
        process_allgather(run(2.0, y0), tiled=True), exact, rtol=1e-8
    )
    if rank is None:
        for count in (1, 100):  # By tangents, and by the adjoint.
            gradient = jax.grad(lambda r: run(r, y0).sum())(np.full(count, 2.0)).sum()
            np.testing.assert_allclose(gradient, (exact * (1 - exact)).sum(), rtol=1e-7)
        compiled = jax.jit(run).lower(2.0, np.ones(8)).compile()
        assert not compiled.output_shardings.is_fully_replicated
        assert not re.search(
            "all-reduce|all-gather|collective-permute", compiled.as_text()
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["launch"]:
        launch()
    else:
        check(int(sys.argv[1]) if sys.argv[1:] else None)
