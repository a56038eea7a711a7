"""`SBMLSolution`: a solve's result, read by the model's ids."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._dispatch.jit import Compiled
from ..._solution import Solution
from ..formula import symbol
from ..params import suggestion
from ..program import Program
from .equations import Equations, amount_of, concentration_of


class SBMLSolution(eqx.Module):
    """The result of `SBMLModel.simulate`; a pytree.

    `out[id]` is the value that formulas see, at each time: of a species, a parameter, a
    compartment, or a reaction's rate. For a species that is its concentration, unless
    it has only substance units. After `vmap`, the batch is the first axis.

    Attributes:
        solution: The `Solution` in the model's `states`, with its `stats`. It has one
            more row, the first, for time 0.

    Examples:
        >>> import spidec_jax as sp
        >>> out = sp.read_sbml("docs/examples/enzyme.xml").simulate([0, 10])
        >>> print(f"{out['S'][0]:.1f} {out.amount('S')[0]:.1f}", out.success)
        5.0 10.0 True
    """

    solution: Solution
    _args: Float[Array, "*batch constants"]
    _equations: Equations = eqx.field(static=True)

    @property
    def ts(self) -> Float[Array, "*batch times"]:
        """The times that were asked for."""
        return self.solution.ts[..., 1:]

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether the solve reached its last time."""
        return self.solution.success

    @property
    def message(self) -> Any:
        """The outcome in words; a list for a batch."""
        return self.solution.message

    def __getitem__(self, name: str) -> Float[Array, "*batch times"]:
        require_id(self._equations, name)
        return self._value(name)

    def __contains__(self, name: str) -> bool:
        return name in self._equations

    def amount(self, species: str) -> Float[Array, "*batch times"]:
        """The amount of a species at each time.

        Args:
            species: Its id.
        """
        return self._value(amount_of(self._species(species)))

    def concentration(self, species: str) -> Float[Array, "*batch times"]:
        """The amount of a species over the size of its compartment, at each time.

        Args:
            species: Its id.
        """
        return self._value(concentration_of(self._species(species)))

    def __repr__(self) -> str:
        lines = repr(self.solution).splitlines()
        if not lines[0].startswith("Solution:"):  # It is traced.
            return f"SBML{self.solution!r}"
        # Those two lines describe `solution`, which has one more row.
        lines[1:3] = [f"  ts: {eqx.tree_pformat(self.ts)}; read the values as out[id]"]
        return "SBML" + "\n".join(lines)

    def _species(self, name: str) -> str:
        require_id(self._equations, name)
        if concentration_of(name) not in self._equations.rules:
            raise KeyError(f"{name!r} is not a species. Its value is `out[{name!r}]`.")
        return name

    def _value(self, name: str) -> Array:
        program = self._equations.program([symbol(name)])
        return _at_each_time(program, self.solution.ts, self.solution.ys, self._args)


@Compiled
def _at_each_time(program: Program, ts: Array, ys: Array, args: Array) -> Array:
    def one(t: Array, y: Array, args: Array) -> Array:
        # A constant is NaN too, in a row that the solve did not reach.
        return jnp.where(
            jnp.isnan(y[0]), jnp.nan, program.with_finite_slopes(t, y, args)[0]
        )

    each = jax.vmap(one, (0, 0, None))
    for _ in ts.shape[:-1]:
        each = jax.vmap(each)
    return each(ts, ys, args)[..., 1:]


def require_id(equations: Equations, name: str) -> None:
    if name not in equations:
        known = [*equations.numbers, *equations.rules]
        raise KeyError(f"The model has no id {name!r}.{suggestion(name, known)}")
