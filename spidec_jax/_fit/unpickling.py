"""Opening a pickle whose functions may not be restorable.

Cloudpickle stores a function that cannot be imported as bytecode. Another version of
Python would misread that, and can crash as soon as it makes a code object of it.
"""

import contextlib
import dataclasses
import dis
import functools
import io
import pickle
import sysconfig
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

PYTHON = sysconfig.get_python_version()
_PREVENTION = "What can be imported from a module is restored everywhere."


def load(data: bytes, python: str | None) -> tuple[Any, bool]:
    """The object, and whether it is whole. `python` is the version that wrote it.

    If it is not whole, its functions that were stored by value, and whatever cannot be
    imported, are stand-ins that raise when they are called.
    """
    try:
        return _Unpickler(data, python, None).load(), True
    except _Unrestorable as error:
        cause = f"{error} Or fit again from its `params`. {_PREVENTION}"
    except (ImportError, AttributeError) as error:
        cause = f"{error}. Make that importable, and open the result again."
    state: dict[str, str] = {}
    found = _Unpickler(data, python, _stand_in(state)).load()
    state["message"] = (
        f"This needs a function of the stored result that cannot be restored: {cause}"
    )
    return found, False


class _Unrestorable(Exception):
    pass


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, python: str | None, stand_in: type | None):
        super().__init__(io.BytesIO(data))
        self._python, self._stand_in = python, stand_in

    def find_class(self, module: str, name: str) -> Any:
        by_value = module.partition(".")[0] == "cloudpickle"
        if self._stand_in is not None:
            # A dataclass that is stored by value holds that version's own records.
            if not by_value and module != "dataclasses":
                with contextlib.suppress(ImportError, AttributeError):
                    return super().find_class(module, name)
            return self._stand_in
        found = super().find_class(module, name)
        if by_value and name == "_builtin_type":
            return lambda name: self._code if name == "CodeType" else found(name)
        if by_value and name == "_class_setstate":
            return functools.partial(_fill_class, found)
        return found

    def _code(self, *fields: Any) -> types.CodeType:
        bytecode = next(x for x in fields if isinstance(x, bytes))
        if self._python != PYTHON and (self._python or not _is_native(bytecode)):
            other = f"Python {self._python}" if self._python else "another Python"
            raise _Unrestorable(
                f"it is bytecode of {other}, and this is {PYTHON}. Open the result "
                "with the version that stored it."
            )
        return types.CodeType(*fields)


def _fill_class(fill: Callable, cls: type, state: Any) -> None:
    """Cloudpickle makes a class empty and then fills it, too late for Equinox."""
    fill(cls, state)
    if not issubclass(cls, eqx.Module):
        return
    probe, names = object.__new__(cls), [x.name for x in dataclasses.fields(cls)]
    vars(probe).update(dict.fromkeys(names))
    if not set(names) <= set(vars(jax.tree.map(lambda x: x, probe))):
        raise _Unrestorable(
            f"its Equinox class {cls.__name__} was defined in a script or a notebook. "
            "Open the result in the process that stored it."
        )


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
    # In 3.12, this opcode of 3.11 makes a tuple, with no loop around it.
    if "POP_JUMP_BACKWARD_IF_NOT_NONE" in read and "FOR_ITER" not in read:
        return False
    return "RESUME" in read and read == [dis.opname[x] for x in bytecode[::2] if x]


def _stand_in(state: dict[str, Any]) -> type:
    """A class that absorbs every step of unpickling, until `state` has a message."""

    class Absorbing(type):
        def __setitem__(cls, key: Any, value: Any) -> None:
            pass

    class Unavailable(metaclass=Absorbing):
        def __new__(cls, *args: Any, **kwargs: Any) -> Any:
            if state:
                raise RuntimeError(state["message"])
            return cls

        __setstate__ = extend = classmethod(lambda cls, _: None)

    return Unavailable
