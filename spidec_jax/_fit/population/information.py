"""The expected information of a population, in the model linearized at the modes.

There a subject's weighted measurements are normal, with a covariance V = I + G Ω Gᵀ.
Woodbury's identity keeps every matrix as small as the number of effects.
"""

import numpy as np

from .laplace import Laplace

_STEP = 1e-6


@np.errstate(all="ignore")
def expected_information(laplace: Laplace) -> np.ndarray:
    """Fisher's information in the population's parameters, shape `(free, free)`."""
    model, objective, values = laplace.model, laplace.objective, laplace.values
    noise, block, total = objective.noise, objective.block, objective.by_block
    mean, own, here = laplace.modes.mean, laplace.logs.shape[1], laplace.distribution
    weights = np.sqrt(noise.information(mean, noise.scale(here.scales)))
    slopes = weights[:, None] * laplace.slopes
    effects = slopes[:, :own]
    posterior = np.linalg.inv(laplace.terms.information)

    def outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return total(first[:, :, None] * second[:, None])

    def solved(x: np.ndarray) -> np.ndarray:
        """V⁻¹ x."""
        return x - (effects[:, None] @ (posterior @ outer(effects, x))[block])[:, 0]

    # A typical value moves the mean. The other parameters change the covariance.
    slopes = slopes / np.append(here.typical[:own], np.ones(slopes.shape[1] - own))
    slopes = slopes @ (model.places[:, None] == np.arange(len(values)))
    steps = _STEP * np.maximum(np.abs(values), model.parameters.size * (values <= 0))
    moved = [model.at(x) for x in values + np.diag(steps)]
    spread = (
        np.stack([x.covariance - here.covariance for x in moved]) / steps[:, None, None]
    )
    variance = noise.variance(mean, noise.scale(here.scales))
    growth = [noise.variance(mean, noise.scale(x.scales)) / variance - 1 for x in moved]
    growth = np.where(noise.censored, 0, np.nan_to_num(growth)).T / steps

    reduced = solved(effects)
    between = outer(effects, reduced)[:, None] @ spread
    within = np.einsum("na,nk,nl->nakl", growth, effects, effects)
    within = posterior[:, None] @ total(within)
    leverage = np.einsum("nk,nkl,nl->n", effects, posterior[block], effects)
    cross = np.einsum(
        "akl,nk,nl,nb->ab", spread, reduced, reduced, growth, optimize=True
    )
    traces = (
        np.einsum("iakl,iblk->ab", between, between)
        + np.einsum("iakl,iblk->ab", within, within)
        + growth.T * (1 - 2 * leverage) @ growth
        + cross
        + cross.T
    )
    return slopes.T @ solved(slopes) + traces / 2
