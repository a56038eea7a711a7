"""`read_petab` and `PEtabProblem`."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._dispatch.jit import Compiled
from ..._fit.data.arguments import listed
from ..._fit.fit import choose_descent, read_starts
from ..._fit.parameters import read_names
from ..._fit.prediction.settings import check_option_names, default_rtol
from ..._fit.result import FitResult
from ..._inputs.options import is_known
from ..extra import needs_extra
from ..params import Params, as_vector, check_numbers, read_params, suggestion
from ..sbml.model import SBMLModel, read_signed
from .duals import Dual
from .estimation import Estimation
from .fit import fit_problem
from .noise import Terms
from .predictions import Predictions
from .tables import Tables


def read_petab(
    path: str | os.PathLike, *, signed: str | Iterable[str] = ()
) -> "PEtabProblem":
    """Read a fitting problem in PEtab's format. It needs the extra `sbml`.

    Args:
        path: The problem's YAML file, of version 1 or 2.
        signed: As for `read_sbml`.

    Returns:
        A `PEtabProblem`.

    Raises:
        ValueError: If a table or the model is invalid, or needs what is not supported.

    Examples:
        >>> import spidec_jax as sp
        >>> problem = sp.read_petab("docs/examples/enzyme.yaml")
        >>> list(problem.nominal)
        ['kcat', 'kon', 'gain', 'sigma']
    """
    with needs_extra():
        from .files import read_tables

    problem = PEtabProblem(read_tables(Path(path)), read_signed(signed))
    predictions = problem._predictions
    # Build the parts now, so that what they refuse is refused at reading.
    predictions.model._check()
    _ = predictions.conditions, predictions.rows
    return problem


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PEtabProblem:
    """A problem that `read_petab` has read.

    Wherever it takes `params`, that is a dict from ids in the parameter table to values
    on the linear scale. The others keep their nominal values.

    Examples:
        >>> import spidec_jax as sp
        >>> problem = sp.read_petab("docs/examples/enzyme.yaml")
        >>> problem.simulate({"kcat": 2.0}).shape
        (16,)
        >>> bool(problem.nll({"kcat": 2.0}) < problem.nll({"kcat": 20.0}))
        True
    """

    _tables: Tables
    _signed: tuple[str, ...]
    _by_precision: dict[Any, Predictions] = dataclasses.field(default_factory=dict)

    @property
    def model(self) -> SBMLModel:
        """The SBML model, with the values of its own file."""
        return self._predictions.model

    @property
    def nominal(self) -> dict[str, float]:
        """The nominal value of each estimated parameter, on the linear scale."""
        return {k: x.nominal for k, x in self._tables.parameters.items() if x.estimated}

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of each estimated parameter, on the linear scale."""
        table = self._tables.parameters
        return {k: (x.lower, x.upper) for k, x in table.items() if x.estimated}

    def simulate(self, params: Params = None, **options: Any) -> Float[Array, " rows"]:
        """The observable for each row of the measurement table, on the linear scale.

        It works under `jit`, `vmap` and `grad`. There a failed solve gives NaN, and
        otherwise an error that names the condition.

        Args:
            params: The values to change.
            **options: Passed to `solve`. `rtol` defaults to 1e-8 (1e-5 in float32).
        """
        table, options = self._table(params), self._options(options, "simulate")
        rows = self._predictions(Dual(table), (), self._predictions.rows, options).value
        if is_known(rows) and np.isnan(rows).any():
            self._predictions.raise_failure(table, self._predictions.rows, options)
        return rows[0]

    def nll(self, params: Params = None, **options: Any) -> Float[Array, ""]:
        """The negative log-likelihood, with every constant and without priors.

        It works under `jit`, `vmap` and `grad`. It is infinite where a solve fails;
        `simulate` then says why.

        Args:
            params: The values to change.
            **options: As for `simulate`.
        """
        table, options = self._table(params), self._options(options, "nll")
        rows = self._predictions(Dual(table), (), self._predictions.rows, options).value
        return _total(self._predictions.terms, rows)

    def fit(
        self,
        params: Params = None,
        *,
        starts: int = 1,
        seed: int = 0,
        fixed: str | Iterable[str] = (),
        optimizer: Any = None,
        max_iterations: int | None = None,
        progress: bool = False,
        **options: Any,
    ) -> FitResult:
        """Estimate the parameters within their bounds, with their priors.

        It runs in float64, whatever JAX's setting.

        Args:
            params: The guess, where it is not the nominal value; and other values for
                parameters that are not estimated.
            starts: How many starts to try: the guess, and others from the table's
                initialization priors, or evenly on each scale between the bounds.
            seed: The seed of the random starts.
            fixed: Estimated parameters to hold at their values.
            optimizer: As for `fit`.
            max_iterations: As for `fit`.
            progress: Show a progress bar.
            **options: As for `fit`.

        Returns:
            A `FitResult`, whose `nll` is without the priors. `predict` and `band` take
            a condition as their `experiment`, and give dicts by observable.
        """
        self._options(options, "fit")
        table, fixed = self._values(params), read_names(fixed, "fixed", self.nominal)
        with jax.enable_x64(True):
            estimation = Estimation.of(self._predictions, table, fixed, options)
        return fit_problem(
            estimation,
            choose_descent(optimizer, max_iterations),
            read_starts(starts),
            seed,
            progress,
        )

    def __repr__(self) -> str:
        tables = self._tables
        return (
            f"PEtabProblem\n  {len(tables.series)} measurements of "
            f"{listed(self._predictions.observables.formulas)}\n"
            f"  conditions: {listed(tables.conditions)}\n"
            f"  estimated: {listed(self.nominal)}"
        )

    @property
    def _predictions(self) -> Predictions:
        """One for each precision, since JAX keeps the type that it gave an array."""
        new = Predictions(self._tables, self._signed)
        return self._by_precision.setdefault(jnp.result_type(float), new)

    def _values(self, params: Params) -> dict[str, Any]:
        """The whole parameter table, with `params` in it."""
        table = {name: x.nominal for name, x in self._tables.parameters.items()}
        for name in (params := read_params(params, table)).keys() - table.keys():
            raise KeyError(
                f"The parameter table has no {name!r}.{suggestion(name, table)}"
            )
        return table | params

    def _options(self, options: dict[str, Any], caller: str) -> dict[str, Any]:
        check_option_names(options, caller)
        return {"rtol": default_rtol()} | self.model._options(options, caller)

    def _table(self, params: Params) -> Any:
        values = self._values(params)
        check_numbers(values, lambda: self._predictions.extremes)
        return as_vector(list(values.values()))


@Compiled
def _total(terms: Terms, rows: Array) -> Array:
    loss = terms.nll(*rows).sum()
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)
