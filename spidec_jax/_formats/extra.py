"""The error for a missing extra."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ImportError(
            f"SBML and PEtab need the extra 'sbml', and {error.name} is missing. Run "
            "`pip install python-libsbml petab`."
        ) from error
