"""The benchmark suite: `python -m benchmarks [sections] [options]`."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from . import (
    cores,
    coverage,
    first_call,
    fitting,
    networks,
    nonstiff,
    nuts,
    population,
    sbml,
    scale,
    stiff,
    study,
)

# `scale` is first because it reports the process's peak memory.
SECTIONS = {
    "scale": scale.scale,
    "batch": nonstiff.batch,
    "saved": nonstiff.saved,
    "ordinary": nonstiff.ordinary,
    "single": nonstiff.single,
    "gradient": nonstiff.gradient,
    "diffrax": nonstiff.through_diffrax,
    "first_call": first_call.first_call,
    "first_gradient": first_call.first_gradient,
    "nuts": nuts.nuts,
    "cores": cores.cores,
    "stiff": stiff.stiff,
    "networks": networks.networks,
    "sbml": sbml.sbml,
    "fitting": fitting.fitting,
    "study": study.study,
    "coverage": coverage.coverage,
    "population": population.population,
    "population_coverage": population.population_coverage,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument(
        "--toy", action="store_true", help="tiny sizes; times mean nothing"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("build/benchmarks"), help="for plots"
    )
    parser.add_argument(
        "--blocking",
        action="store_true",
        help="run every contender in the calling thread (CPU only)",
    )
    parser.add_argument(
        "--all-cores", action="store_true", help="do not keep the contenders to one"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    if not options.all_cores:
        cores.keep_to_one_core()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", not options.blocking)
    options.out.mkdir(parents=True, exist_ok=True)
    print(
        f"Device: {jax.devices()[0].device_kind} "
        f"({platform.machine()}, {os.cpu_count()} cores); "
        f"Python {platform.python_version()}, JAX {version('jax')}, "
        f"Diffrax {version('diffrax')}; "
        f"XLA_FLAGS={os.environ.get('XLA_FLAGS', '')!r}; blocking={options.blocking}; "
        f"all_cores={options.all_cores}\n"
    )
    for name in options.sections or SECTIONS:
        print(f"## {name}\n", flush=True)
        SECTIONS[name](options.toy, options.out)


if __name__ == "__main__":
    main()
