"""The law of the true values given each row's readings and exact covariates, as nodes and weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from .._arrays import Array, lower_root, orthonormal, times
from .errors import Errors
from .mixture import Mixture, fit_mixture
from .normals import NormalErrors, normal_rule


@dataclass(frozen=True)
class Posterior:
    """The true values given the data: by a fitted ``Mixture`` for classical errors, and as stated for Berkson ones."""

    errors: Errors
    mixture: Mixture | None
    #: The mean and SD of each classical reading, which are the mixture's origin and unit.
    origin: Array
    unit: Array
    #: The exact columns, orthonormal in the weighted mean, from which t is predicted.
    exact: Array

    @classmethod
    def fitted(cls, errors: Errors, columns: Array, weights: Array, most: int) -> "Posterior":
        """``columns`` are the exact covariates, with a constant. The mixture has at ``most`` so many components."""
        classical, berkson = _by_kind(errors)
        exact = orthonormal(np.vstack([columns, errors.observed[berkson]]), weights)
        origin = errors.observed[classical] @ weights / len(weights)
        observed = errors.observed[classical] - origin[:, None]
        unit, mixture = np.sqrt(observed**2 @ weights / len(weights)), None
        if classical:
            observed /= unit[:, None]
            predicted = (observed * weights) @ exact.T / len(weights) @ exact if len(exact) > 1 else None
            pieces = NormalErrors.of(errors.subset(classical)).in_units(unit)
            copies = 1.0 if errors.units is None else len(weights) / (errors.units.max() + 1)
            mixture = fit_mixture(observed, predicted, pieces, weights, most, copies)
        return cls(errors, mixture, origin, unit, exact)

    def under(self, errors: Errors) -> "Posterior":
        """To first order, the fit under slightly different errors."""
        pieces = NormalErrors.of(errors.subset(_by_kind(errors)[0])).in_units(self.unit)
        if (mixture := self.mixture) is None:
            return replace(self, errors=errors)
        observed = (errors.observed[_by_kind(errors)[0]] - self.origin[:, None]) / self.unit[:, None]
        regressors = mixture.regressors.copy()
        moves = (observed - mixture.observed)[: len(regressors) - 1]
        regressors[1:] += (moves * mixture.weights) @ self.exact.T / len(mixture.weights) @ self.exact
        return replace(self, errors=errors, mixture=mixture.under(pieces, observed, regressors))

    @cached_property
    def _added(self) -> NormalErrors:
        return NormalErrors.of(self.errors.subset(_by_kind(self.errors)[1]))

    @cached_property
    def size(self) -> int:
        """Nodes a row."""
        return self.nodes(np.arange(1))[1].shape[1]

    def nodes(self, rows: Array) -> tuple[Array, Array]:
        """True values (variables, rows, q) and their weights (rows, q)."""
        (classical, berkson), added = _by_kind(self.errors), self._added.take(rows)
        inferred, weights = np.zeros((0, 1, len(rows))), np.ones((1, len(rows)))
        if self.mixture:
            inferred, weights = self.mixture.nodes(rows, bool(berkson))
            inferred = (
                inferred.reshape(len(classical), -1, len(rows)) * self.unit[:, None, None] + self.origin[:, None, None]
            )
        standard, shares = normal_rule(len(berkson), bool(classical))
        shares = (added.shares[:, None] * shares[:, None]).reshape(-1, added.shares.shape[-1])
        x = np.empty((len(self.errors.variables), inferred.shape[1], len(shares), len(rows)))
        x[classical] = inferred[:, :, None]
        if berkson:
            moves = added.means[:, :, None] + times(
                lower_root(added.covariances)[..., None, :], standard[:, None, :, None]
            )
            x[berkson] = (
                self.errors.observed[:, rows][berkson][:, None] + moves.reshape(len(berkson), len(shares), -1)
            )[:, None]
        weights = (weights.reshape(-1, 1, len(rows)) * shares).reshape(-1, len(rows))
        return np.ascontiguousarray(x.reshape(len(x), -1, len(rows)).swapaxes(1, 2)), np.ascontiguousarray(weights.T)

    def response_of_mean(self, rows: Array, deviations: Array) -> Array:
        """How a conditional mean moves with what was fitted, (parameters, rows).

        ``deviations`` are from that mean at the ``nodes``, times their weights.
        """
        assert self.mixture
        x = self.mixture.nodes(rows, bool(_by_kind(self.errors)[1]))[0]
        on_theta, on_t = self.mixture.response_of_mean(
            rows, x, deviations.T.reshape(*x.shape[1:3], -1, len(rows)).sum(axis=2)
        )
        return np.vstack([on_theta, (on_t[:, None] * self.exact[:, rows]).reshape(-1, len(rows))])

    def influence(self) -> Array:
        """Each row's influence on the same parameters: the mixture's, then the coefficients of t."""
        if (mixture := self.mixture) is None:
            return np.zeros((0, self.exact.shape[1]))
        predicted = mixture.regressors[1:]
        on_t = ((mixture.observed[: len(predicted)] - predicted) * mixture.weights)[:, None] * self.exact
        return np.vstack([mixture.influence(self.exact, on_t), on_t.reshape(-1, self.exact.shape[1])])

    def density(self, variable: int, x: Array) -> Array:
        """Of one true value over the sample, at ``x``."""
        (classical, berkson), nobs = _by_kind(self.errors), self.exact.shape[1]
        rows = np.linspace(0, nobs - 1, min(nobs, 2000)).astype(int)
        if variable in berkson:
            added, j = self._added.take(rows), berkson.index(variable)
            means = self.errors.observed[variable, rows] + added.means[j]
            # Rows that are exact, or nearly so, would each be a spike, so they get a kernel's width.
            bandwidth = self.errors.observed[variable].std() * len(rows) ** -0.2
            shares, sd = added.shares, np.sqrt(np.maximum(added.covariances[j, j], bandwidth**2))
        else:
            assert self.mixture
            j, (log_shares, means) = classical.index(variable), self.mixture.components(rows)
            shares, means = (
                np.exp(log_shares[:, 0]) * self.mixture.weights[rows],
                self.origin[j] + self.unit[j] * means[j, :, 0],
            )
            sd = self.unit[j] * np.sqrt(self.mixture.covariances[j, j, :, 0])
        shares = np.broadcast_to(shares, means.shape)
        return (shares * stats.norm.pdf(x[:, None, None], means, sd)).sum(axis=(1, 2)) / shares.sum()


def _by_kind(errors: Errors) -> tuple[list[int], list[int]]:
    """The positions of the errors that widen the readings, and of those that widen the true values."""
    widens = [error.widens_readings for error in errors.variables]
    return [j for j, own in enumerate(widens) if own], [j for j, own in enumerate(widens) if not own]
