"""Writing small PEtab problems on one reversible reaction, which has a closed form."""

import numpy as np
import yaml

from benchmarks.write_sbml import write_sbml


def a_at(t, forward, back, a0, b0):
    """A in A <-> B."""
    rest = (a0 + b0) * back / (forward + back)
    return rest + (a0 - rest) * np.exp(-(forward + back) * np.asarray(t))


def write_problem(folder, version=1, model=None, **tables):
    """Each table is text, with its cells split by `|`."""
    parts = {
        "species": {"A": 0.0, "B": 0.5},
        "parameters": {"forward": 0.8, "back": 0.4, "a0": 2.0},
        "initial": {"A": "a0"},
        "reactions": {"A -> B": "cell * (forward * A - back * B)"},
    }
    write_sbml(folder / "model.xml", **parts | (model or {}))
    for name, text in tables.items():
        rows = [
            [x.strip() for x in line.split("|")] for line in text.strip().splitlines()
        ]
        (folder / f"{name}.tsv").write_text("".join("\t".join(x) + "\n" for x in rows))
    files = {f"{name[:-1]}_files": [f"{name}.tsv"] for name in tables}
    if version == 1:
        (parameters,) = files.pop("parameter_files")
        files = {
            "parameter_file": parameters,
            "problems": [files | {"sbml_files": ["model.xml"]}],
        }
    else:
        files["model_files"] = {"m": {"language": "sbml", "location": "model.xml"}}
    config = {"format_version": 1 if version == 1 else "2.0.0"} | files
    (folder / "problem.yaml").write_text(yaml.safe_dump(config))
    return folder / "problem.yaml"
