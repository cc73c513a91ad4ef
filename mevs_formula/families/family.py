"""A statsmodels family, with what the scores need to know about it."""

from typing import Any

import numpy as np
from scipy.special import expit, ndtr
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .._arrays import Array
from .._copies import private_copy
from ..exceptions import MEVSError, shown
from . import densities

KINDS: dict[str, tuple[type, densities.Density]] = {
    "gaussian": (families.Gaussian, densities.Gaussian()),
    "binomial": (families.Binomial, densities.Binomial()),
    "poisson": (families.Poisson, densities.Poisson()),
    "gamma": (families.Gamma, densities.Gamma()),
    "negativebinomial": (families.NegativeBinomial, densities.NegativeBinomial()),
    "inverse_gaussian": (families.InverseGaussian, densities.InverseGaussian()),
}
#: Names that fit another family's mean and variance function, with a free dispersion.
QUASI = {"quasipoisson": "poisson", "quasibinomial": "binomial"}
R_NAMES = {"Gamma": "gamma", "inverse.gaussian": "inverse_gaussian"}
#: What ``family=`` may be, beside the names of R_NAMES.
NAMES = [*KINDS, *QUASI]
CANONICAL = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}


def _link_name(link: Any) -> str:
    # statsmodels derives probit and cloglog from Logit, so isinstance would mislead.
    if isinstance(link, links.Power) and link.power == 1:
        return "identity"
    name = type(link).__name__.lower()
    return name if type(link).__module__ == links.__name__ else f"custom {name}"


def has_stock_variance(family: Any) -> bool:
    """statsmodels lets ``variance`` be replaced, and the family's law no longer holds if it was."""
    powers = {families.Gaussian: 0, families.Poisson: 1, families.Gamma: 2, families.InverseGaussian: 3}
    mu = np.array([0.2, 0.5, 0.9])
    if isinstance(family, families.Binomial | families.NegativeBinomial):
        expected = mu + getattr(family, "alpha", -1) * mu**2
    else:
        expected = mu ** next(
            (p for kind, p in powers.items() if isinstance(family, kind)), getattr(family, "var_power", np.nan)
        )
    return bool(np.allclose(family.variance(mu), expected))


class Family:
    """The response's mean, variance and, where there is one, density."""

    def __init__(self, given: Any) -> None:
        self.given = given = R_NAMES.get(given, given) if isinstance(given, str) else private_copy(given)
        if isinstance(given, families.Binomial):
            # statsmodels leaves the trials of the last fit in the object.
            given.n = 1
        #: Only the name asks for alpha to be estimated; a statsmodels object states it.
        self.estimates_alpha = isinstance(given, str) and given == "negativebinomial"
        self.quasi = isinstance(given, str) and given in QUASI
        if isinstance(given, str):
            given = QUASI.get(given, given)
            given = families.NegativeBinomial(alpha=1.0) if self.estimates_alpha else KINDS[given][0]
        if isinstance(given, type) and issubclass(given, families.Family):
            given = given()
        if not isinstance(given, families.Family):
            raise MEVSError(f'family={shown(given)} is neither a name such as "binomial" nor a statsmodels family.')
        self.statsmodels = given
        self.kind = next((k for k, (cls, _) in KINDS.items() if isinstance(given, cls)), type(given).__name__)
        self.name = "quasi" * self.quasi + self.kind
        self.has_law = self.kind in KINDS and has_stock_variance(given)
        self.density: densities.Density | None = KINDS[self.kind][1] if self.has_law else None
        self.link_name = _link_name(given.link)
        self.canonical = self.has_law and (self.kind, self.link_name) in CANONICAL
        self.is_linear = self.canonical and self.kind == "gaussian"
        #: Whether the law has a dispersion that multiplies the variance.
        self.has_scale = self.density is None or not self.density.discrete
        self.estimates_scale = self.has_scale or self.quasi

    @property
    def public(self) -> families.Family | str:
        """What a model shows as its ``family``."""
        return private_copy(self.statsmodels)

    def link(self, mu: Any) -> Array:
        return np.asarray(self.statsmodels.link(np.asarray(mu, dtype=float)))

    def mean(self, eta: Array) -> Array:
        if self.link_name == "logit":
            return expit(eta)
        if self.link_name == "probit":
            return ndtr(eta)
        return np.asarray(self.statsmodels.link.inverse(eta))

    def rate(self, eta: Array, mu: Array) -> Array:
        """d mu / d eta."""
        if self.canonical:
            return self.variance(mu)
        if self.link_name == "probit":
            return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
        return np.asarray(self.statsmodels.link.inverse_deriv(eta))

    def variance(self, mu: Array, alpha: float = 1.0) -> Array:
        """The variance function, for one trial."""
        if self.kind == "binomial" and self.has_law:
            return mu * (1 - mu)
        if self.estimates_alpha:
            return mu + alpha * mu**2
        return np.asarray(self.statsmodels.variance(mu))

    def allows(self, mu: Array) -> Array:
        if self.kind == "binomial":
            return (mu >= 0) & (mu <= 1)
        return np.isfinite(mu) if self.kind == "gaussian" else mu > 0

    def mean_bounds(self, y: Array) -> Array:
        """For ``bounded_mean``: each end of eta that the link needs, above the width over which it is rounded off."""
        if self.is_linear or (
            self.kind == "binomial" and isinstance(self.statsmodels.link, links.Logit | links.LogLog)
        ):
            return np.zeros((2, 0))
        low, high = np.abs(y[y != 0]).min() / (1 if y.min() > 0 else 20), np.abs(y).max()
        inner, outer = (
            ([0.02, 0.98], [1e-6, 1 - 1e-6]) if self.kind == "binomial" else ([low, high], [low / 20, 5 * high])
        )
        ends, within = self.link(outer), self.link(inner)
        return np.array([ends, (within - ends) / 16])[:, int(self.link_name == "log") :]

    @np.errstate(all="ignore")
    def bounded_mean(self, eta: Array, bounds: Array, bends: bool) -> tuple[Array, Array, Any]:
        """mu, its rate and perhaps its bend, levelled off smoothly far beyond the data, where there may be a pole."""
        first: Any = 1.0
        second: Any = 0.0
        for end, width in bounds.T:
            if (inside := (eta - end) / width).min() < 30:
                share = expit(inside)
                eta = end + width * np.logaddexp(0, inside)
                first, second = first * share, second * share + first**2 * share * (1 - share) / width
        mu = eta if self.is_linear else 1 / (1 + np.exp(-eta)) if self.link_name == "logit" else self.mean(eta)
        rate = np.ones((1, 1)) if self.is_linear else self.rate(eta, mu)
        if not bends:
            return mu, rate * first, None
        if self.link_name in ("log", "logit", "identity"):
            bend = rate * (1 - 2 * mu) if self.link_name == "logit" else rate * (self.link_name == "log")
        else:
            bend = self.statsmodels.link.inverse_deriv2(eta)
        return mu, rate * first, bend * first**2 + rate * second

    def mean_interval(self, eta: Array, margin: Array) -> Array:
        """The means at eta -+ margin, (n, 2). A power link's interval stops where its eta would change sign."""
        ends = eta[:, None] + np.outer(margin, [-1, 1])
        if isinstance(self.statsmodels.link, links.Power) and self.link_name != "identity":
            ends = np.where(ends * eta[:, None] < 0, np.copysign(0.0, eta)[:, None], ends)
        with np.errstate(all="ignore"):
            return np.sort(self.mean(ends), axis=1)

    def eta_unit(self, y: Array) -> float:
        """A change in the linear predictor over which the model bends noticeably."""
        if self.kind == "binomial":
            centre, change = 0.5, 0.5
        elif self.link_name == "log":
            return 1.0
        else:
            centre = float(np.abs(y).mean()) or 1.0
            change = float(y.std()) if self.kind == "gaussian" else centre / 2
        return change * abs(float(self.statsmodels.link.deriv(np.array([centre]))[0]))

    @np.errstate(all="ignore")
    def deviance_residuals(self, observed: Array, mu: Array, alpha: float) -> Array:
        """For one trial; ``alpha`` matters only if it is estimated."""
        family = families.NegativeBinomial(alpha=alpha) if self.estimates_alpha else self.statsmodels
        return np.asarray(family.resid_dev(observed, mu))

    def deviance(self, y: Array, trials: Array, mu: Array, weights: Array, alpha: float = 1.0) -> float:
        return float((weights * trials) @ self.deviance_residuals(y / np.maximum(trials, 1), mu, alpha) ** 2)

    def require_log_link(self) -> None:
        if self.link_name != "log":
            raise MEVSError(
                f"exposure= multiplies the mean, so it needs the log link, not {self.link_name}. Use offset=."
            )

    def check_response(self, y: Array, trials: Array, name: str) -> None:
        if np.ptp((y / np.maximum(trials, 1))[trials > 0] if trials.any() else y) == 0:
            raise MEVSError(f"The response {name} is constant in the rows used, so there is nothing to fit.")
        positive = self.kind in ("gamma", "inverse_gaussian")
        if self.kind != "gaussian" and (y.min() < 0 or (positive and y.min() == 0)):
            raise MEVSError(
                f"The response {name} holds {y.min():g}, but the {self.name} family needs values "
                f"{'above 0' if positive else 'of 0 or more'}. Correct those rows or choose another family."
            )
