"""Ready-made models and records, for tests, benchmarks and first experiments.

Each model is a function that returns a `Problem`; each table of measurements is a
function that returns `Records`. Nothing here depends on a solver.

Examples:
    >>> from spidec_jax import problems
    >>> problem = problems.seir()
    >>> problem.f(problem.t0, problem.y0, problem.args).shape
    (4,)
"""

from ._chemotaxis import Chemotaxis, mimura_tsujikawa, momos
from ._network import reaction_network
from ._nonstiff import chain, hill_switch, lotka_volterra, seir, sir_with_births
from ._paper import contractive, diagonal, holling, holling_invariant, replicator
from ._problem import Problem
from ._records import Records, hare_and_lynx, influenza
from ._stiff import day_and_night, hires, orego, pollu, rober
from ._structured import community, consumer_resource, neural_growth, seir_by_age

__all__ = [
    "Chemotaxis",
    "Problem",
    "Records",
    "chain",
    "community",
    "consumer_resource",
    "contractive",
    "day_and_night",
    "diagonal",
    "hare_and_lynx",
    "hill_switch",
    "hires",
    "holling",
    "holling_invariant",
    "influenza",
    "lotka_volterra",
    "mimura_tsujikawa",
    "momos",
    "neural_growth",
    "orego",
    "pollu",
    "reaction_network",
    "replicator",
    "rober",
    "seir",
    "seir_by_age",
    "sir_with_births",
]
