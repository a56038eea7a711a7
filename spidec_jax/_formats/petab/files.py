"""From a problem's YAML file to its `Tables`."""

import importlib
from pathlib import Path

import jsonschema
import numpy as np
import yaml

from .tables import Tables


def read_tables(path: Path) -> Tables:
    try:
        config = yaml.safe_load(path.read_bytes())
        version = isinstance(config, dict) and str(config.get("format_version"))[0]
        if version not in ("1", "2"):
            raise ValueError("It must be a YAML file with a format_version of 1 or 2.")
        for name in config.get("extensions") or ():
            raise ValueError(f"The extension {name!r} is not supported.")
        reader = importlib.import_module(f".version_{version}", __package__)
        tables = reader.read_tables(path, config)
        if not tables.series:
            raise ValueError("The measurement table has no rows.")
        for row in np.flatnonzero(~(tables.times >= 0) | ~np.isfinite(tables.measured)):
            raise ValueError(
                f"Measurement {row + 1} is {tables.measured[row]:g} at time "
                f"{tables.times[row]:g}. It must be finite, and at time 0 or later."
            )
        return tables
    # These are the ways in which `petab` refuses a table.
    except (
        AssertionError,
        KeyError,
        ValueError,
        yaml.YAMLError,
        jsonschema.ValidationError,
    ) as error:
        cause = str(error)
        if isinstance(error, jsonschema.ValidationError):
            cause = f"{error.message}, at {error.json_path}."
        if "requires the column" in cause or "field" in cause:
            cause += " A table has its header in the first row, and tabs between cells."
        raise ValueError(f"Cannot read the PEtab problem {path}: {cause}") from error
