"""Brings the README and the notebooks into the site, from where they are kept."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
NOTEBOOKS = {
    f"notebooks/{x.stem}.md": x for x in sorted(ROOT.glob("notebooks/*.ipynb"))
}


def on_config(config: MkDocsConfig) -> None:
    for section in config.nav or ():
        if "Notebooks" in section:
            section["Notebooks"] = list(NOTEBOOKS)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home, changes = (
        (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        for name in ("README.md", "CHANGELOG.md")
    )
    pages = {
        "index.md": home.replace("](notebooks)", f"]({next(iter(NOTEBOOKS))})"),
        "CHANGELOG.md": changes,
        "CITATION.cff": (ROOT / "CITATION.cff").read_text("utf-8"),
    }
    for name, path in NOTEBOOKS.items():
        page = "\n\n".join(_blocks(path)).replace("](../docs/", "](../")
        pages[name] = re.sub(r"(\]\(\w+)\.ipynb\)", r"\1.md)", page)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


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
