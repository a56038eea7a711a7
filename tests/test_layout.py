"""The source keeps the layout that docs/code.md describes."""

import ast
import graphlib
import itertools
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "spidec_jax"
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path.read_text()
    for path in PACKAGE.rglob("*.py")
}
FOLDERS = {parts[0] for parts in SOURCES if len(parts) > 1}
PAGE = (ROOT / "docs/code.md").read_text()
LAYERS = re.findall(r"^\| (?:`(\w+)/`|top level) \|", PAGE, re.MULTILINE)
FIT_LAYERS = [*re.findall(r"^\| `_fit/(\w+)/` \|", PAGE, re.MULTILINE), ""]
NUMERICS = {"_coordinates", "_step", "_integrate", "_sensitivity", "_diffrax"}
COMPILING = {"_xla", "_jaxpr", "_linalg", "_kernel", "_dispatch"}


def imported_by(module):
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (
                *module[: -node.level],
                *filter(None, (node.module or "").split(".")),
            )
            for name in node.names:
                options = [(*base, name.name), (*base, name.name, "__init__"), base]
                yield next((x for x in options if x in SOURCES), (*base, "__init__"))


def layer(module):
    folder, inner, *_ = *module[:-1], "", ""
    return LAYERS.index(folder), FIT_LAYERS.index(inner) if folder == "_fit" else 0


def test_imports_run_one_way():
    graph = {module: set(imported_by(module)) for module in SOURCES}
    assert ("_step", "step") in graph["_integrate", "attempt"]
    graphlib.TopologicalSorter(graph).prepare()
    upwards = [
        (module, other)
        for module, others in graph.items()
        for other in others
        if layer(other) > layer(module) and module not in [("__init__",), ("__main__",)]
    ]
    assert upwards == []


def test_the_page_lists_each_folder_and_each_has_its_tests():
    assert FOLDERS == set(LAYERS) - {""} > NUMERICS | COMPILING
    assert sum(len(module) == 1 for module in SOURCES) <= 10
    assert [
        x for x in FOLDERS if not any(ROOT.glob(f"tests/{x.strip('_')}/test_*"))
    ] == []


def test_each_constant_of_the_numerics_has_its_reason():
    constants = [
        (module, source, isinstance(after, ast.Expr))
        for module, text in SOURCES.items()
        if module[0] in NUMERICS
        for node, after in itertools.pairwise(ast.parse(text).body)
        if re.match(r"[A-Z_, ]+ = [-\d]", source := ast.unparse(node))
    ]
    assert constants and [x for *x, explained in constants if not explained] == []


def test_the_numerics_know_nothing_of_versions_platforms_and_compilers():
    marks = re.compile(
        r"__version|version_info|default_backend|\.platform|platform_dependent|\bxla_"
        r"|optimization_barrier|jax\.interpreters|jax\.extend|\.versions import"
    )
    knowing = {module[0] for module, text in SOURCES.items() if marks.search(text)}
    assert knowing == COMPILING
