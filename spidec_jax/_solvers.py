"""The public solver classes, and the validation of their options."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import lineax as lx
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ._diffrax.solver import AbstractSPIDeC
from ._inputs.options import whole_number
from ._model.labels import Labelled, as_named, is_labelled
from ._model.layout import as_array, as_state
from ._step.gauss_seidel import GaussSeidel
from ._step.implicit.collocation import Collocation
from ._step.implicit.linear_solvers import Direct, MatrixFree
from ._step.quadrature import FAMILIES, Family, Quadrature
from ._step.sweeps import Sweeps

_MAX_NODES = 256
_MAX_IMPLICIT_NODES = 16
_MAX_SWEEPS = 10_000
_MAX_ORDER = 64
_DEFAULT_NODES = 6
"""Order 8 needs five Lobatto nodes. A sixth gives a far better predictor."""
_DEFAULT_SWEEPS = 7
"""K sweeps give order K + 1."""

_quadrature = functools.cache(Quadrature)


class SPIDeC(AbstractSPIDeC):
    """The explicit solver, for `solve` and for `diffrax.diffeqsolve`.

    `SPIDeC()` is the tuned default, of order 8. With any of `nodes`, `num_nodes` and
    `num_sweeps`, it is exactly the paper's scheme on positive states.

    Args:
        order: Use the fewest nodes and sweeps that give this order, up to 64.
        nodes: `"radau"` or `"lobatto"`.
        num_nodes: Up to 256.
        num_sweeps: Up to 10,000. By default, enough for the nodes' full order.
        positive: A mask shaped like y; components marked False may be negative.
        conserve: A `(k, N)` matrix whose rows are totals to keep to rounding, over the
            N components of the flattened state; or `"sum"`.

    Examples:
        >>> import diffrax, spidec_jax as sp
        >>> term = diffrax.ODETerm(lambda t, y, args: y * (1 - y))
        >>> sol = diffrax.diffeqsolve(term, sp.SPIDeC(), 0, 1, 0.25, 0.5)
        >>> print(f"{sol.ys[-1]:.4f}")
        0.7311
    """

    nodes: Family = eqx.field(static=True)
    num_nodes: int = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)
    _tuned: bool = eqx.field(static=True, repr=False)
    """False if nodes or sweeps were given, which selects the paper's exact scheme. It
    is passed on as `Sweeps.leaves_log`."""
    positive: PyTree
    conserve: Any

    def __init__(
        self,
        order: int | None = None,
        *,
        nodes: Family | None = None,
        num_nodes: int | None = None,
        num_sweeps: int | None = None,
        positive: PyTree = None,
        conserve: Any = None,
    ) -> None:
        self._tuned = nodes is None and num_nodes is None and num_sweeps is None
        if self._tuned and order is None:
            nodes, num_nodes, num_sweeps = "lobatto", _DEFAULT_NODES, _DEFAULT_SWEEPS
        elif self._tuned:
            order = whole_number(order, "order", 1, _MAX_ORDER)
            nodes, num_nodes, num_sweeps = "lobatto", (order + 3) // 2, order - 1
        elif order is not None:
            raise ValueError(
                "Pass either order, or nodes, num_nodes and num_sweeps, but not both."
            )
        rule = _checked_quadrature(
            nodes or "radau", 5 if num_nodes is None else num_nodes, _MAX_NODES
        )
        self.nodes, self.num_nodes = rule.family, rule.num_nodes
        num_sweeps = rule.order - 1 if num_sweeps is None else num_sweeps
        self.num_sweeps = whole_number(num_sweeps, "num_sweeps", 0, _MAX_SWEEPS)
        self.positive, self.conserve = _as_mask(positive), _as_totals(conserve)

    @classmethod
    def radau(
        cls, p: int, *, positive: PyTree = None, conserve: Any = None
    ) -> "SPIDeC":
        """The paper's GR(p): `p` Radau nodes and `p - 1` sweeps.

        Args:
            p: The order.
            positive: As for `SPIDeC`.
            conserve: As for `SPIDeC`.

        Examples:
            >>> SPIDeC.radau(5).num_sweeps
            4
        """
        return cls._paper("radau", p, positive, conserve)

    @classmethod
    def lobatto(
        cls, p: int, *, positive: PyTree = None, conserve: Any = None
    ) -> "SPIDeC":
        """The paper's GL(p): `p` Lobatto nodes and `p - 1` sweeps.

        Args:
            p: The order.
            positive: As for `SPIDeC`.
            conserve: As for `SPIDeC`.

        Examples:
            >>> SPIDeC.lobatto(4).num_nodes
            4
        """
        return cls._paper("lobatto", p, positive, conserve)

    @classmethod
    def _paper(cls, nodes: Family, p: int, positive: PyTree, conserve: Any) -> "SPIDeC":
        p = whole_number(
            p, "The order p", 1 + FAMILIES[nodes].includes_start, _MAX_NODES
        )
        return cls(
            nodes=nodes,
            num_nodes=p,
            num_sweeps=p - 1,
            positive=positive,
            conserve=conserve,
        )

    @property
    def _scheme(self) -> Sweeps:
        rule = _quadrature(self.nodes, self.num_nodes)
        counts = self.num_nodes, self.num_sweeps
        default = self._tuned and counts == (_DEFAULT_NODES, _DEFAULT_SWEEPS)
        return (GaussSeidel if default else Sweeps)(rule, self.num_sweeps, self._tuned)


class ImplicitSPIDeC(AbstractSPIDeC):
    """The solver for stiff models: the paper's collocation map, solved by Newton.

    On s Radau nodes it is Radau IIA in log y, of order 2s - 1. It finds the sparsity of
    the Jacobian in f, from the arrays that f closes over but not from those in `args`.

    Args:
        num_nodes: s, up to 16.
        nodes: `"radau"`, or `"lobatto"`, which has order 2s - 2 and does not damp
            stiff transients.
        positive: As for `SPIDeC`.
        conserve: As for `SPIDeC`.
        linear_solver: A Lineax iterative solver, such as
            `lineax.BiCGStab(rtol=1e-2, atol=1e-2)`. With it no Jacobian is formed,
            which suits large systems. Its tolerances are relative to Newton's residual.
        preconditioner: For `linear_solver`. `p(t, y, args, shift, v)` approximates
            `(I - shift * J)⁻¹ v`, where J is ∂f/∂y, `shift` is a real number and `v` is
            shaped like y. It must be linear in `v`.

    Examples:
        >>> import spidec_jax as sp
        >>> fast = lambda t, y, args: 1e9 * (2 - y)
        >>> print(f"{sp.solve(fast, 0, [0, 1], solver=sp.ImplicitSPIDeC()).ys[-1]:.4f}")
        2.0000
    """

    nodes: Family = eqx.field(static=True)
    num_nodes: int = eqx.field(static=True)
    positive: PyTree
    conserve: Any
    linear_solver: lx.AbstractLinearSolver | None = eqx.field(static=True)
    preconditioner: Callable[..., PyTree] | None

    def __init__(
        self,
        num_nodes: int = 5,
        *,
        nodes: Family = "radau",
        positive: PyTree = None,
        conserve: Any = None,
        linear_solver: lx.AbstractLinearSolver | None = None,
        preconditioner: Callable[..., PyTree] | None = None,
    ) -> None:
        rule = _checked_quadrature(nodes, num_nodes, _MAX_IMPLICIT_NODES)
        self.nodes, self.num_nodes = rule.family, rule.num_nodes
        self.positive, self.conserve = _as_mask(positive), _as_totals(conserve)
        iterative = isinstance(linear_solver, lx.AbstractLinearSolver)
        if not iterative and (linear_solver, preconditioner) != (None, None):
            raise ValueError(
                "The matrix-free path, and so a preconditioner, needs a Lineax solver: "
                "pass linear_solver=lineax.BiCGStab(rtol=1e-2, atol=1e-2)."
            )
        self.linear_solver, self.preconditioner = linear_solver, preconditioner

    @property
    def _scheme(self) -> Collocation:
        rule, solver = _quadrature(self.nodes, self.num_nodes), self.linear_solver
        return Collocation(
            rule, Direct(rule) if solver is None else MatrixFree(rule, solver)
        )

    @property
    def _preconditioner(self) -> Callable[..., PyTree] | None:
        return self.preconditioner


class AutoSPIDeC(eqx.Module):
    """`solver="auto"`, for a model with signed components or totals to keep.

    It starts as `SPIDeC()`, and switches to `ImplicitSPIDeC()` if the model turns
    stiff. It needs the adaptive steps of `solve`, so Diffrax cannot use it.

    Args:
        positive: As for `SPIDeC`.
        conserve: As for `SPIDeC`.

    Examples:
        >>> import spidec_jax as sp
        >>> follow = lambda t, y, args: [-y[0], 1e6 * (-y[0] - y[1])]
        >>> solver = sp.AutoSPIDeC(positive=[True, False])
        >>> print(f"{sp.solve(follow, [1, 0], [0, 1], solver=solver).ys[-1, 1]:.4f}")
        -0.3679
    """

    positive: PyTree
    conserve: Any

    def __init__(self, *, positive: PyTree = None, conserve: Any = None) -> None:
        self.positive, self.conserve = _as_mask(positive), _as_totals(conserve)

    @property
    def term_structure(self) -> Any:
        """Refuses `diffeqsolve`, which asks a solver for this first."""
        raise TypeError(
            "diffeqsolve cannot switch solvers. Pass SPIDeC() or ImplicitSPIDeC(), or "
            "call solve."
        )


def as_solvers(solver: Any, fixed: bool) -> tuple[AbstractSPIDeC, Collocation | None]:
    """The initial solver, and the stiff scheme that `"auto"` may switch to, or None."""
    if isinstance(solver, AbstractSPIDeC):
        return solver, None
    if isinstance(solver, str) and solver == "auto":
        solver = AutoSPIDeC()
    if not isinstance(solver, AutoSPIDeC):
        raise TypeError(
            'solver must be an instance, SPIDeC() or ImplicitSPIDeC(), or "auto"; not '
            f"{solver!r}. Other solvers go to diffrax.diffeqsolve."
        )
    if fixed:
        raise ValueError(
            'solver="auto" detects stiffness from the sizes of adaptive steps, and dt '
            "fixes them. Leave dt out, or pass SPIDeC() or ImplicitSPIDeC()."
        )
    first = SPIDeC(positive=solver.positive, conserve=solver.conserve)
    return first, ImplicitSPIDeC()._scheme


def check_solver(solver: Any) -> None:
    if not isinstance(solver, AbstractSPIDeC):
        raise TypeError(
            "solver must be an instance, SPIDeC() or ImplicitSPIDeC(), not "
            f"{solver!r}. Other solvers go to diffrax.diffeqsolve."
        )


def _checked_quadrature(nodes: Any, num_nodes: Any, max_nodes: int) -> Quadrature:
    if nodes not in list(FAMILIES):
        names = " or ".join(f'"{name}"' for name in FAMILIES)
        raise ValueError(f"nodes must be {names}, not {nodes!r}.")
    min_nodes = 1 + FAMILIES[nodes].includes_start
    return _quadrature(
        nodes, whole_number(num_nodes, "num_nodes", min_nodes, max_nodes)
    )


def _as_mask(positive: PyTree) -> PyTree:
    if positive is None or positive is True:
        return None
    mask = as_state(positive)
    if any(leaf.dtype != bool for leaf in jax.tree.leaves(mask)):
        raise ValueError(
            "positive must be a mask of True and False, shaped like y; "
            "not numbers or indices."
        )
    return mask


def _as_totals(conserve: Any) -> Any:
    """Validate `conserve`, and return it as None, "sum" or a matrix."""
    if conserve is None or (isinstance(conserve, str) and conserve == "sum"):
        return conserve
    named = as_named(conserve, "conserve")
    matrix = as_array(named)
    valid = matrix.ndim in (1, 2) and matrix.size and matrix.dtype.kind in "biuf"
    if not valid or not (isinstance(matrix, Tracer) or np.isfinite(matrix).all()):
        raise ValueError(
            'conserve must be "sum", or a finite matrix with one row for each total, '
            f"not {conserve!r}."
        )
    matrix = matrix.reshape(-1, matrix.shape[-1])
    return Labelled(matrix, named.axes[-1:]) if is_labelled(named) else matrix
