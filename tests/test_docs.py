"""The code in the README, the manual and the docstrings runs as shown."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import spidec_jax

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(spidec_jax.__path__, "spidec_jax.")
    if not module.name.endswith(("single_kernel", "pieces"))  # Only for the oldest JAX.
]

matplotlib.use("agg")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text())],
    ids=lambda p: p.name,
)
@pytest.mark.filterwarnings("ignore:On a CPU, fused")
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(page.read_text()))
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, page.name, "exec"), {})


@pytest.mark.parametrize("sweeps", [0, 1, 4])
def test_the_plain_scheme_of_the_method_page_equals_spidec_step(sweeps):
    page = {}
    exec(BLOCK.findall((ROOT / "docs/method.md").read_text())[0], page)
    problem = spidec_jax.problems.lotka_volterra()

    def forced(t, y, args):
        return problem.f(t, y, args) + jnp.cos(t)

    step = (forced, 0.2, problem.y0, 0.3, problem.args)
    solver = spidec_jax.SPIDeC(nodes="radau", num_nodes=3, num_sweeps=sweeps)
    np.testing.assert_allclose(
        page["step"](*step, sweeps), spidec_jax.spidec_step(*step, solver=solver), 1e-14
    )


def test_the_files_that_the_code_page_names_exist():
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/code.md").read_text())
    folders = ROOT, ROOT / "spidec_jax"
    assert (
        names and [n for n in names if not any((x / n).exists() for x in folders)] == []
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "module",
    [m for m in MODULES if ">>>" in inspect.getsource(m)],
    ids=lambda m: m.__name__,
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_every_public_name_has_an_example():
    for package in (spidec_jax, spidec_jax.problems):
        assert [
            n for n in package.__all__ if ">>>" not in getattr(package, n).__doc__
        ] == []
