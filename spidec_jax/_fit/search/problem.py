"""The arguments of a fit, and the objective that is built from them."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np

from ..._model.labels import names_in
from ..._model.tables import read_sheet
from ..data.experiment import Experiment, titles
from ..data.measured import Measured
from ..noise import AbstractNoise, read_noise
from ..parameters import Parameters, for_each_experiment, read_parameters
from ..prediction.batching import build_simulation
from ..prediction.settings import as_known, fit_rtol, known_values
from ..prediction.simulation import Simulation
from .objective import Objective

_MIN_CARRIED = 3
"""So many fixed numbers are always few. Each costs as much time as a free one."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `fit`, with lazily built derived objects.

    Pickles store the fields by name.
    """

    f: Callable
    experiments: tuple[Experiment, ...]
    is_list: bool
    params: dict[str, Any]
    noise_name: str
    scale: Any
    fixed: tuple[str, ...]
    bounds: Any
    individual: tuple[str, ...]
    options: dict[str, Any]

    @cached_property
    def titles(self) -> list[str | int]:
        return titles(self.experiments)

    @cached_property
    def guesses(self) -> dict[str, Any]:
        """`params`, with one value for each experiment in the individual ones."""
        return self.params | {
            name: for_each_experiment(self.params[name], name, self.titles)
            for name in self.individual
        }

    @cached_property
    def parameters(self) -> Parameters:
        return read_parameters(
            self.guesses, self.fixed, self.bounds, self.individual, self.titles
        )

    @cached_property
    def cells(self) -> Measured:
        return Measured.of(self.experiments, spare=True)

    @cached_property
    def noise(self) -> AbstractNoise:
        return read_noise(self.noise_name, self.scale, self.experiments, self.cells)

    @cached_property
    def objective(self) -> Objective:
        if carried := self._carried():
            # The model may need the value of a fixed parameter, or have no derivative.
            with contextlib.suppress(Exception):
                objective = self._objective(carried)
                if objective(self.parameters.guess) is not None:
                    return objective
        return self._objective({})

    def _objective(self, carried: dict[str, float]) -> Objective:
        self._check_label_order(simulation := self._simulation(1, carried))
        return Objective(
            simulation=simulation,
            cells=self.cells,
            noise=self.noise,
            parameters=self.parameters,
            rtol=fit_rtol(self.options),
        )

    def _carried(self) -> dict[str, float]:
        """The fixed numbers, if they are few enough to pass as if they were free.

        The compiled model is then the same, whichever of them are fixed.
        """
        numbers = {
            name: float(x)
            for name, x in self.held.items()
            if isinstance(x, Real) and not isinstance(x, bool)
        }
        most = max(_MIN_CARRIED, self.parameters.pattern.columns.shape[1])
        return numbers if len(numbers) <= most else {}

    @property
    def held(self) -> dict[str, Any]:
        """The values of the fixed parameters."""
        return {name: self.guesses[name] for name in self.fixed}

    @cached_property
    def known(self) -> list[dict[str, Any]]:
        """For each experiment, its constants and the fixed parameters."""
        held = as_known(self.held, "params")
        own = [name for name in self.individual if name in held]
        return [
            known_values(
                each, held | {name: held[name][k] for name in own}, self.params
            )
            for k, each in enumerate(self.experiments)
        ]

    def _check_label_order(self, simulation: Simulation) -> None:
        """Refuse a guess that has the state's labels in another order.

        Its estimate would be a plain array, whose order the user could not tell.
        """
        for name, _ in self.parameters.names.shapes:
            sheet = read_sheet(self.guesses[name])
            own = (sheet and names_in(sheet.index)) or ()
            for state in (batch.layout.names or () for batch in simulation.batches):
                if own != state and set(own) == set(state):
                    raise ValueError(
                        f"The guess for {name!r} has the order {list(own)}, and the "
                        f"state {list(state)}. Give it the state's order."
                    )

    def common_constants(self) -> dict[str, Any]:
        """The constants that have the same value in all experiments."""
        first, *others = (each.constants for each in self.experiments)
        return {
            name: value
            for name, value in first.items()
            if all(name in x and np.array_equal(x[name], value) for x in others)
        }

    def simulation(self, copies: int) -> Simulation:
        """The simulation of all experiments, repeated for `copies` starts at once."""
        return self._simulation(copies, self.objective.simulation.carried)

    def _simulation(self, copies: int, carried: dict[str, float]) -> Simulation:
        parameters = self.parameters
        free = parameters.local.unflatten(
            parameters.guess[parameters.pattern.columns[0]]
        )
        known = [
            {k: x for k, x in own.items() if k not in carried} for own in self.known
        ]
        simulation = build_simulation(
            self.f,
            self.experiments * copies,
            free | {name: np.array(x) for name, x in carried.items()},
            known * copies,
            self.noise.log,
            # Forward mode, since there are fewer parameters than measurements.
            self.options | {"autodiff": "forward"},
            spare=True,
        )
        if not carried:
            return simulation
        plain = cache(lambda: self._simulation(copies, {}))
        return dataclasses.replace(simulation, carried=carried, without_carried=plain)
