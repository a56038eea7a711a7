"""Opening a pickle whose functions may not be restorable.

Cloudpickle stores a function that cannot be imported as bytecode. Another version of
Python would misread that, and can crash as soon as it makes a code object of it.
"""

import contextlib
import dis
import io
import pickle
import sys
import types
from typing import Any

PYTHON = "{}.{}".format(*sys.version_info)


def load(data: bytes, python: str | None) -> tuple[Any, bool]:
    """The object, and whether it is whole. `python` is the version that wrote it.

    If it is not whole, its functions that were stored by value, and whatever cannot be
    imported, are stand-ins that raise when they are called.
    """
    try:
        return _Unpickler(data, python, None).load(), True
    except _ForeignBytecode:
        version = f"Python {python}" if python else "another version of Python"
        cause = (
            f"it was stored as bytecode of {version}, and this is {PYTHON}. Open the "
            "result with that version, or fit again from its `params`. A function that "
            "can be imported from a module works on every version."
        )
    except (ImportError, AttributeError) as error:
        cause = f"{error}. Make that importable, and open the result again."
    state = {"message": None}
    found = _Unpickler(data, python, _stand_in(state)).load()
    state["message"] = (  # pyright: ignore
        f"This needs a function of the stored result that cannot be restored: {cause}"
    )
    return found, False


class _ForeignBytecode(Exception):
    pass


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, python: str | None, stand_in: type | None):
        super().__init__(io.BytesIO(data))
        self._python, self._stand_in = python, stand_in

    def find_class(self, module: str, name: str) -> Any:
        by_value = module.partition(".")[0] == "cloudpickle"
        if self._stand_in is not None:
            with contextlib.suppress(ImportError, AttributeError):
                return self._stand_in if by_value else super().find_class(module, name)
            return self._stand_in
        found = super().find_class(module, name)
        if not (by_value and name == "_builtin_type"):
            return found
        return lambda name: self._code if name == "CodeType" else found(name)

    def _code(self, *fields: Any) -> types.CodeType:
        bytecode = next(x for x in fields if isinstance(x, bytes))
        if self._python != PYTHON and (self._python or not _is_native(bytecode)):
            raise _ForeignBytecode
        return types.CodeType(*fields)


def _is_native(bytecode: bytes) -> bool:
    """For formats 1 and 2, which do not name their Python.

    Each version has its own opcodes, and its own runs of zeros after them.
    """
    listing = io.StringIO()
    try:
        dis.dis(bytecode, file=listing)
    except Exception:
        return False
    read = [word for word in listing.getvalue().split() if word in dis.opmap]
    return "RESUME" in read and read == [dis.opname[x] for x in bytecode[::2] if x]


def _stand_in(state: dict[str, Any]) -> type:
    """A class that absorbs every step of unpickling, until `state` has a message."""

    class Absorbing(type):
        def __setitem__(cls, key: Any, value: Any) -> None:
            pass

    class Unavailable(metaclass=Absorbing):
        def __new__(cls, *args: Any, **kwargs: Any) -> Any:
            if state["message"]:
                raise RuntimeError(state["message"])
            return cls

        __setstate__ = extend = classmethod(lambda cls, _: None)

    return Unavailable
