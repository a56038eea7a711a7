"""Builds the site into build/site, from docs/, the README and the notebooks."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    config = tomllib.loads((ROOT / "zensical.toml").read_text("utf-8"))["project"]
    pages, site = ROOT / config["docs_dir"], ROOT / config["site_dir"]
    _gather(pages)
    # Without --clean, the cache would hide changes to docstrings.
    command = [sys.executable, "-m", "zensical", "build", "--clean"]
    build = subprocess.run(command, cwd=ROOT, stderr=subprocess.PIPE, encoding="utf-8")
    sys.stderr.write(build.stderr)
    # Strict mode ignores Griffe's warnings about docstrings.
    if build.returncode or "griffe:" in build.stderr:
        sys.exit(1)
    if problems := [*_not_in_nav(pages, config["nav"]), *_broken_links(site)]:
        sys.exit("\n".join(problems))


def _gather(pages: Path) -> None:
    """Copies every page into one folder, and adjusts the links to it."""
    shutil.rmtree(pages, ignore_errors=True)
    ignore = shutil.ignore_patterns("*.py", "__pycache__")
    shutil.copytree(ROOT / "docs", pages, ignore=ignore)
    shutil.copy(ROOT / "CITATION.cff", pages)
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    for source, name in ("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md"):
        page = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        page = page.replace("](notebooks)", f"](notebooks/{notebooks[0].stem}.md)")
        (pages / name).write_text(page, "utf-8")
    (pages / "notebooks").mkdir()
    for path in notebooks:
        page = "\n\n".join(_blocks(path)).replace("](../docs/", "](../")
        page = re.sub(r"(\]\(\w+)\.ipynb\)", r"\1.md)", page)
        (pages / f"notebooks/{path.stem}.md").write_text(page, "utf-8")


def _blocks(notebook: Path) -> Iterator[str]:
    """Its cells and their stored outputs, as Markdown."""
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                image = "".join(data["image/png"]).replace("\n", "")
                yield f"![Plot](data:image/png;base64,{image})"
            else:
                yield f"```text\n{''.join(data['text/plain']).rstrip()}\n```"


def _not_in_nav(pages: Path, nav: list[object]) -> Iterator[str]:
    """Zensical does not report pages that the nav omits."""
    for path in pages.rglob("*.md"):
        name = path.relative_to(pages).as_posix()
        if json.dumps(name) not in json.dumps(nav):
            yield f"{name} is not in the nav of zensical.toml."


def _broken_links(site: Path) -> Iterator[str]:
    """Zensical does not check the nav's links, or links to files such as data."""
    for page in set(site.rglob("*.html")) - {site / "404.html"}:
        for link in set(re.findall(r'href="([^":#]+)["#]', page.read_text("utf-8"))):
            if not (page.parent / unquote(link)).exists():
                yield f"{page.relative_to(site)} links to {link}, which does not exist."


if __name__ == "__main__":
    main()
