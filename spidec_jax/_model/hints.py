"""Advice added to the errors that a user's own function raises."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax

from .args import call_with_labelled


def call_with_hints(name: str, fn: Callable, t: Any, y: Any, args: Any) -> Any:
    """Call `fn(t, y, args)`. An exception keeps its type and gains a hint."""

    if not callable(fn):
        raise TypeError(
            f"{name} must be a function {name}(t, y, args), not {type(fn).__name__}."
        )

    def call(args: Any) -> Any:
        try:
            return fn(t, y, args)
        except Exception as error:
            error.add_note(_hint(error, name, fn, y, args))
            raise

    return call_with_labelled(call, args)


def call_preconditioner(fn: Callable, t: Any, y: Any, args: Any, *rest: Any) -> Any:
    return call_with_hints("preconditioner", lambda *x: fn(*x, *rest), t, y, args)


def _hint(error: Exception, name: str, fn: Callable, y: Any, args: Any) -> str:
    if not _takes_three_arguments(fn):
        return f"Write {name}(t, y, args) with all three parameters, used or not."
    if any(isinstance(x, jax.errors.JAXTypeError) for x in (error, error.__cause__)):
        return (
            f"JAX traces `{name}`, so its values are not plain numbers. Use jax.numpy "
            "in place of numpy and math, jnp.where in place of if, and (a) & (b), | "
            "and ~ in place of and, or and not."
        )
    if args is None and "NoneType" in str(error):
        return (
            f"{name} got args=None. Pass its parameters, as in solve(f, y0, ts, args)."
        )
    given = f"{name} was called with y = {_describe(y)} and args = {_describe(args)}."
    if isinstance(error, KeyError) and isinstance(args, Mapping):
        return (
            f"{given} If {error} is a parameter, add it to args; in a fit, to params "
            "or to the experiment's constants."
        )
    if "string indexing" in str(error):
        return f"{given} To read y by name, pass y0 as a dict, as with .to_dict()."
    return given


def _takes_three_arguments(fn: Callable) -> bool:
    try:
        inspect.signature(fn).bind(None, None, None)
    except TypeError:
        return False
    except ValueError:  # Some built-ins have no signature.
        pass
    return True


def _describe(tree: Any) -> str:
    """The structure, dtypes and shapes of `tree`, such as `{'k': f32[2]}`."""
    return eqx.tree_pformat(tree, width=10_000)[:200]
