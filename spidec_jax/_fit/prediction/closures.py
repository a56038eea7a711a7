"""One function for the many that a loop over subjects makes of one `lambda`.

Each would be compiled by itself, though they differ at most in the values they hold.
"""

import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx


class Rebound(eqx.Module):
    """`template`, with other values in some of the places where it holds one."""

    template: Callable = eqx.field(static=True)
    values: dict[int, Any]

    def __call__(self, *arguments: Any) -> Any:
        fn: Any = self.template
        held = (self.values.get(place, x) for place, x in enumerate(_held(fn)))
        if isinstance(fn, functools.partial):
            first = [next(held) for _ in fn.args]
            return fn.func(*first, *arguments, **{k: next(held) for k in fn.keywords})
        defaults = tuple(next(held) for _ in fn.__defaults__ or ())
        keywords = {name: next(held) for name in fn.__kwdefaults__ or ()}
        cells = tuple(map(types.CellType, held))
        copy = types.FunctionType(fn.__code__, fn.__globals__, None, defaults, cells)
        copy.__kwdefaults__ = keywords
        return copy(*arguments)


def merged(functions: Sequence[Any], run: Callable[[int, Any], Any]) -> list[Any]:
    """The same functions, with those from one piece of code as pytrees of one form.

    `run(position, function)` calls one, to see whether it bears tracing.
    """
    results, families = list(functions), dict[Hashable, list[int]]()
    for position, fn in enumerate(functions):
        if (origin := _origin(fn)) is not None:
            families.setdefault(origin, []).append(position)
    for first, *rest in families.values():
        template, held = (
            functions[first],
            {k: _held(functions[k]) for k in (first, *rest)},
        )
        places = [
            place
            for place, value in enumerate(held[first])
            if any(held[k][place] is not value for k in rest)
        ]
        family = {
            k: Rebound(template, {x: own[x] for x in places}) if places else template
            for k, own in held.items()
        }
        try:
            if places:
                eqx.filter_eval_shape(functools.partial(run, first), family[first])
        except Exception:  # It needs the values of its arrays, so each stays as it is.
            continue
        for position, fn in family.items():
            results[position] = fn
    return results


def _origin(fn: Any) -> Hashable | None:
    if type(fn) is functools.partial:
        return id(fn.func), len(fn.args), tuple(fn.keywords)
    if isinstance(fn, types.FunctionType):
        try:
            return id(fn.__code__), id(fn.__globals__), len(_held(fn))
        except ValueError:  # A variable that it refers to has no value yet.
            pass
    return None


def _held(fn: Any) -> list[Any]:
    if isinstance(fn, functools.partial):
        return [*fn.args, *fn.keywords.values()]
    cells = (cell.cell_contents for cell in fn.__closure__ or ())
    return [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values(), *cells]
