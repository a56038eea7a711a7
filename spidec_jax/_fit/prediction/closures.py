"""Sharing one compiled program among the copies of a `lambda` made in a loop.

The copies have one code object and differ only in their captured values, which are
turned into data here. Comparing their jaxprs instead would trace every copy in every
fit, and would miss a value that only a custom derivative rule captures.
"""

import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx


class Rebound(eqx.Module):
    """The function `template`, with some of its captured values replaced."""

    template: Callable = eqx.field(static=True)
    values: dict[int, Any]
    """The replacements, by their index in `_captured(template)`."""

    def __call__(self, *arguments: Any) -> Any:
        fn: Any = self.template
        captured = (self.values.get(place, x) for place, x in enumerate(_captured(fn)))
        if isinstance(fn, functools.partial):
            first = [next(captured) for _ in fn.args]
            return fn.func(
                *first, *arguments, **{k: next(captured) for k in fn.keywords}
            )
        defaults = tuple(next(captured) for _ in fn.__defaults__ or ())
        keywords = {name: next(captured) for name in fn.__kwdefaults__ or ()}
        cells = tuple(map(types.CellType, captured))
        copy = types.FunctionType(fn.__code__, fn.__globals__, None, defaults, cells)
        copy.__kwdefaults__ = keywords
        return copy(*arguments)


def merge_closures(
    functions: Sequence[Any], run: Callable[[int, Any], Any]
) -> list[Any]:
    """`functions`, with those that share their code turned into pytrees of one form.

    `run(position, function)` calls one, to test that its captured arrays can be traced.
    """
    results, families = list(functions), dict[Hashable, list[int]]()
    for position, fn in enumerate(functions):
        if (origin := _code_identity(fn)) is not None:
            families.setdefault(origin, []).append(position)
    for first, *rest in families.values():
        template = functions[first]
        captured = {k: _captured(functions[k]) for k in (first, *rest)}
        places = [
            place
            for place, value in enumerate(captured[first])
            if any(captured[k][place] is not value for k in rest)
        ]
        family = {
            k: Rebound(template, {x: own[x] for x in places}) if places else template
            for k, own in captured.items()
        }
        try:
            if places:
                eqx.filter_eval_shape(functools.partial(run, first), family[first])
        # The function needs concrete values, so each copy is compiled separately.
        except Exception:
            continue
        for position, fn in family.items():
            results[position] = fn
    return results


def _code_identity(fn: Any) -> Hashable | None:
    """A key that is equal for functions that differ only in their captured values."""
    if type(fn) is functools.partial:
        return id(fn.func), len(fn.args), tuple(fn.keywords)
    if isinstance(fn, types.FunctionType):
        try:
            return id(fn.__code__), id(fn.__globals__), len(_captured(fn))
        except ValueError:  # A variable that it refers to has no value yet.
            pass
    return None


def _captured(fn: Any) -> list[Any]:
    """A partial's arguments, or a function's defaults and closure variables."""
    if isinstance(fn, functools.partial):
        return [*fn.args, *fn.keywords.values()]
    cells = (cell.cell_contents for cell in fn.__closure__ or ())
    return [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values(), *cells]
