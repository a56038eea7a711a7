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
LAYERS = re.findall(
    r"^\| (?:`(\w+)/`|top level) \|", (ROOT / "docs/code.md").read_text(), re.MULTILINE
)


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
    return LAYERS.index(module[0] if len(module) > 1 else "")


def test_imports_run_one_way():
    graph = {module: set(imported_by(module)) for module in SOURCES}
    assert ("_steps", "step") in graph["_loops", "attempt"]
    graphlib.TopologicalSorter(graph).prepare()
    upwards = [
        (module, other)
        for module, others in graph.items()
        for other in others
        if layer(other) > layer(module) and module not in [("__init__",), ("__main__",)]
    ]
    assert upwards == []


def test_few_modules_lie_loose_and_each_folder_has_its_tests():
    assert sum(len(module) == 1 for module in SOURCES) <= 10
    assert [
        x for x in FOLDERS if not any(ROOT.glob(f"tests/{x.strip('_')}/test_*"))
    ] == []


def test_each_constant_of_the_core_has_its_reason():
    bare = []
    for module, text in SOURCES.items():
        body = (
            ast.parse(text).body if module[0] in ("_charts", "_steps", "_loops") else []
        )
        for node, after in itertools.pairwise(body):
            source = ast.get_source_segment(text, node)
            numeric = re.match(r"[A-Z_, ]+ = [-\d]", source)
            if numeric and not isinstance(after, ast.Expr):
                bare.append((module, source))
    assert bare == []


def test_only_the_backend_knows_of_versions_platforms_and_compilers():
    marks = re.compile(
        r"__version|version_info|default_backend|\.platform|platform_dependent|XLA|xla_"
        r"|optimization_barrier|jax\.interpreters|jax\.extend|\.versions import"
    )
    knowing = {module for module, text in SOURCES.items() if marks.search(text)}
    assert {module[0] for module in knowing} == {"_backend"}
