"""`read_sbml` and `SBMLModel`. Stored fits name this module and its methods."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._dispatch.jit import Compiled
from ..._fit.data.arguments import listed
from ..._inputs.options import is_known
from ..._model.events import Event, PriorityEvent
from ..._model.labels import Labelled
from ..._model.layout import as_array
from ..._solve import solve
from ..._solvers import AutoSPIDeC, ImplicitSPIDeC
from ..extra import needs_extra
from ..formula import symbol
from ..params import Params, as_vector, check_numbers, read_params
from .dynamics import Dynamics
from .equations import Equations
from .solution import SBMLSolution, require_id


def read_sbml(
    path: str | os.PathLike, *, signed: str | Iterable[str] = ()
) -> "SBMLModel":
    """Read a model from an SBML file. It needs the extra `sbml`.

    Args:
        path: The file, of level 2 or 3. It may be compressed, as `.gz`.
        signed: The ids of species that may turn negative. One that starts negative in
            the file need not be listed.

    Returns:
        An `SBMLModel`.

    Raises:
        ValueError: If the file is invalid, or has delays, algebraic rules, fast
            reactions or flux balance. The message names the element and its line.

    Examples:
        >>> import spidec_jax as sp
        >>> model = sp.read_sbml("docs/examples/enzyme.xml")
        >>> out = model.simulate([0, 5, 10], {"kcat": 2.0})
        >>> out["P"].shape
        (3,)
    """
    with needs_extra():
        from .document import read_file

    model = SBMLModel(read_file(path), read_signed(signed))
    model._check()
    return model


def read_signed(signed: str | Iterable[str]) -> tuple[str, ...]:
    return (signed,) if isinstance(signed, str) else tuple(signed)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SBMLModel:
    """A model that `read_sbml` has read.

    Wherever it takes `params`, that is a dict from ids to the values that replace the
    file's.

    Examples:
        >>> import spidec_jax as sp
        >>> model = sp.read_sbml("docs/examples/enzyme.xml")
        >>> model.states, model.parameters["kcat"]
        (('S', 'E', 'ES', 'P'), 1.0)
        >>> params = {"kcat": 2.0}
        >>> sol = sp.solve(model.f, model.y0(params), [0, 1], params)
    """

    _text: str
    _signed: tuple[str, ...]

    @property
    def parameters(self) -> dict[str, float]:
        """The file's number for each parameter, compartment and species' start.

        A reaction's own parameter is named `"reaction.id"`. What an initial assignment
        sets is left out, since it follows these; naming it in `params` replaces that
        assignment.
        """
        equations = self._equations
        return {
            name: value
            for name, value in equations.numbers.items()
            if name not in equations.assigned and "(" not in name
        }

    @property
    def states(self) -> tuple[str, ...]:
        """The id of each component of y.

        It holds the value that formulas see; but for a species with no rate rule, in a
        compartment whose size changes, its amount.
        """
        return self._equations.states

    @cached_property
    def solver(self) -> ImplicitSPIDeC:
        """The solver that `simulate` uses. Its `positive` marks the signed states."""
        equations = self._equations
        negative = {k for k, x in equations.numbers.items() if x < 0}
        positive = equations.positive - negative - set(self._signed)
        mask = np.array([name in positive for name in self.states])
        return ImplicitSPIDeC(positive=None if mask.all() else mask)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """The model's events, for `solve`, `solve_batch` and `fit`."""

        def part(index: int, name: str) -> Callable:
            return functools.partial(self._event, index, name)

        return tuple(
            PriorityEvent(
                when=part(k, "when"),
                then=part(k, "then"),
                priority=x.priority and part(k, "priority"),
                policy=x.policy,
            )
            for k, x in enumerate(self._dynamics.events)
        )

    def simulate(self, ts: Any, params: Params = None, **options: Any) -> SBMLSolution:
        """Solve the model from its start at time 0. It works under `jit`, `vmap` and
        `grad`.

        Args:
            ts: The times to save, increasing, from 0 or later.
            params: The values to change.
            **options: Passed to `solve`. The default solver is `ImplicitSPIDeC()`.

        Returns:
            An `SBMLSolution`.
        """
        params = self._checked(params)
        for name in params:
            require_id(self._equations, name)
        y0, args = self._start(params)
        ts = as_array(ts)
        if ts.ndim != 1 or (is_known(ts) and (np.asarray(ts) < 0).any()):
            raise ValueError(
                "`ts` must be a list of times from 0 on, when an SBML model starts."
            )
        solution = solve(
            self._dynamics.field,
            Labelled(y0, (self.states,)),
            np.append(0.0, ts) if is_known(ts) else jnp.append(0.0, ts),
            args,
            events=self._dynamics.events,
            **self._options(options, "simulate"),
        )
        return SBMLSolution(solution, args, self._equations)

    def f(self, t: Any, y: Any, params: Params = None) -> Float[Array, " states"]:
        """The right-hand side, for `solve`, `solve_batch`, `diffeqsolve` and `fit`.

        Args:
            t: The time.
            y: The vector of `states`.
            params: The values to change. Names that the model lacks are passed over,
                since a fit may have others.
        """
        if hasattr(y, "shape") and y.shape != (len(self.states),):
            raise ValueError(
                f"y must be a vector of the model's {len(self.states)} states, but has "
                f"shape {y.shape}. For many starts, use `jax.vmap`, or pass 0 as "
                "the first of `in_axes`."
            )
        return self._dynamics.field(t, y, self._constants(params))

    def y0(self, params: Params = None) -> Float[Array, " states"]:
        """The state at time 0, after any events that fire then.

        Args:
            params: As for `f`.
        """
        return self._start(self._checked(params))[0]

    def observe(self, *ids: str) -> Callable[[Any, Any, Params], Any]:
        """A function of `(t, y, params)` for an `Experiment`: the values of some ids.

        Args:
            *ids: With one, the function gives its value. With more, a dict by id.
        """
        for name in ids:
            require_id(self._equations, name)
        return functools.partial(self._observe, ids)

    def __repr__(self) -> str:
        return (
            f"SBMLModel\n  states: {listed(self.states)}\n"
            f"  parameters: {listed(self.parameters)}\n  events: {len(self.events)}"
        )

    def __reduce__(self) -> tuple:
        return SBMLModel, (self._text, self._signed)

    @cached_property
    def _equations(self) -> Equations:
        with needs_extra():
            from .reading import read_equations

        return read_equations(self._text)

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics.of(self._equations)

    @cached_property
    def _needed(self) -> set[str]:
        return self._equations.needed()

    @cached_property
    def _local_names(self) -> set[str]:
        """The names of the reactions' own parameters, without their reactions'."""
        return {name.partition(".")[2] for name in self._equations.numbers}

    @cached_property
    def _extremes(self) -> np.ndarray:
        return self._dynamics.extremes(*self._numbers({}))

    def _check(self) -> None:
        """Build the parts now, so that what they refuse is refused at reading."""
        for name in self._signed:
            require_id(self._equations, name)
        _ = self._dynamics

    def _options(self, options: dict[str, Any], caller: str) -> dict[str, Any]:
        """`options`, with a solver that knows the signed states."""
        for name in options.keys() & {"events", "args", "y0"}:
            raise TypeError(
                f"`{name}` is not an option of `{caller}`, since the file has its "
                "own. Pass `model.f` to `solve` instead."
            )
        solver: Any = options.get("solver", self.solver)
        if isinstance(solver, str) and solver == "auto":
            solver = AutoSPIDeC()
        if getattr(solver, "positive", True) is None:
            mask, is_leaf = self.solver.positive, lambda x: x is None
            solver = eqx.tree_at(lambda x: x.positive, solver, mask, is_leaf=is_leaf)
        return options | {"solver": solver}

    def _checked(self, params: Params) -> dict[str, Any]:
        equations = self._equations
        params = read_params(params, equations.numbers)
        # Other unknown names may be a fit's own, but this one was meant for the model.
        for name in params.keys() & self._local_names:
            require_id(equations, name)
        for name in params.keys() & equations.defined:
            raise ValueError(
                f"{name!r} cannot be set, since a formula gives its value at all "
                "times. Set what that formula reads."
            )
        own = {
            k: x for k, x in equations.numbers.items() if k not in equations.assigned
        }
        needed = {k: x for k, x in (own | params).items() if k in self._needed}
        check_numbers(needed, lambda: self._extremes)
        return params

    def _numbers(self, params: dict[str, Any]) -> tuple[list[Any], np.ndarray]:
        """The arguments `(numbers, replaced)` of the start."""
        equations = self._equations
        return (
            [params.get(name, value) for name, value in equations.numbers.items()],
            np.array(
                [x in params and x in equations.assigned for x in equations.numbers]
            ),
        )

    def _start(self, params: dict[str, Any]) -> tuple[Array, Array]:
        numbers, replaced = self._numbers(params)
        return _start(self._dynamics, as_vector(numbers), replaced)

    def _constants(self, params: Params) -> list[Any]:
        """The solve's `args` as a list, in which the file's numbers stay constants."""
        numbers, replaced = self._numbers(self._checked(params))
        return numbers + self._dynamics.start_of_constants.scalars(numbers, replaced)

    def _event(
        self, index: int, part: str, t: Any, y: Any, params: Params, **more: Any
    ) -> Any:
        fn = getattr(self._dynamics.events[index], part)
        return fn(t, y, self._constants(params), **more)

    def _observe(self, ids: tuple[str, ...], t: Any, y: Any, params: Params) -> Any:
        program = self._equations.program(map(symbol, ids))
        values = program.scalars(t, y, self._constants(params))
        return values[0] if len(ids) == 1 else dict(zip(ids, values, strict=True))


@Compiled
def _start(dynamics: Dynamics, numbers: Array, replaced: Array) -> tuple[Array, Array]:
    y, args = dynamics.start(numbers, replaced)
    return dynamics.after_first_events(y, args), args
