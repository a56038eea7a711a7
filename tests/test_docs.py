"""The code in the README, the manual and the docstrings runs as shown."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import spidec_jax

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(spidec_jax.__path__, "spidec_jax.")
]

matplotlib.use("agg")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text())],
    ids=name_of,
)
@pytest.mark.filterwarnings("ignore:On a CPU, fused", "ignore:.*is non-interactive")
def test_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(page.read_text()))
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, page.name, "exec"), {})


def test_a_second_run_of_each_cache_recipe_compiles_nothing(tmp_path):
    page = (ROOT / "docs/compile_cache.md").read_text()
    plain, exported = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)

    def outputs(*blocks):
        """What each block prints in one new process, with JAX's events."""
        lines = [
            "import jax",
            "jax.monitoring.register_event_listener(lambda x, **_: print(x))",
            "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)",
            *(f"exec({block!r}, {{}}); print('---')" for block in blocks),
        ]
        command = [sys.executable, "-c", "\n".join(lines)]
        *printed, _ = subprocess.check_output(command, cwd=tmp_path).split(b"---")
        return dict(zip(blocks, printed, strict=True))

    # Each block leads one of the runs, so each must turn the cache on by itself.
    first, second = outputs(plain, exported), outputs(exported, plain)
    exact = 1 / (1 + 9 * np.exp(-5))
    for block in plain, exported:
        assert b"cache_misses" in first[block] and b"cache_misses" not in second[block]
        assert b"cache_hits" in second[block]
        assert float(second[block].split()[-1]) == pytest.approx(exact, 1e-4)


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


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "module",
    [m for m in MODULES if ">>>" in inspect.getsource(m)],
    ids=lambda m: m.__name__,
)
def test_docstring_examples(module, monkeypatch):
    monkeypatch.chdir(ROOT)
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_every_public_name_has_an_example_and_is_in_the_reference():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    assert set(spidec_jax.__all__) <= set(re.findall(r"::: \S+\.(\w+)\n", pages))
    for package in (spidec_jax, spidec_jax.problems):
        for name in package.__all__:
            assert re.search(r"Examples:\s+>>>", getattr(package, name).__doc__), name


@pytest.mark.parametrize("name", sorted({*spidec_jax.__all__} - {"problems"}))
def test_every_argument_is_described(name):
    value = getattr(spidec_jax, name)
    members = [
        x for n, x in inspect.getmembers(value) if n in vars(value) and callable(x)
    ]
    for each in [value, *filter(inspect.isroutine, members)]:
        if not each.__name__.startswith("_"):
            names = inspect.signature(each).parameters
            missing = [
                x
                for x in names
                if x != "self" and x[0] != "_" and f"{x}: " not in each.__doc__
            ]
            assert missing == [], each
