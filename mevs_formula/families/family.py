"""A statsmodels family, with what the scores need to know about it."""

from typing import Any

import numpy as np
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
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
CANONICAL = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}


def _link_name(link: Any) -> str:
    # statsmodels derives probit and cloglog from Logit, so isinstance would mislead.
    if isinstance(link, links.Power) and link.power == 1:
        return "identity"
    name = type(link).__name__.lower()
    return name if type(link).__module__ == links.__name__ else f"custom {name}"


class Family:
    def __init__(self, given: Any) -> None:
        self.given = given
        #: Only the name asks for alpha to be estimated; a statsmodels object states it.
        self.estimates_alpha = isinstance(given, str) and given == "negativebinomial"
        self.quasi = isinstance(given, str) and given in QUASI
        if isinstance(given, str):
            require_choice("family", given, [*KINDS, *QUASI])
            given = QUASI.get(given, given)
            given = families.NegativeBinomial(alpha=1.0) if self.estimates_alpha else KINDS[given][0]
        if isinstance(given, type) and issubclass(given, families.Family):
            given = given()
        if not isinstance(given, families.Family):
            raise MEVSError(f'family={given!r} is neither a name such as "binomial" nor a statsmodels family.')
        self.statsmodels = given
        self.kind = next((k for k, (cls, _) in KINDS.items() if isinstance(given, cls)), type(given).__name__)
        self.name = "quasi" * self.quasi + self.kind
        self.density = KINDS[self.kind][1] if self.kind in KINDS else None
        self.link_name = _link_name(given.link)
        self.canonical = (self.kind, self.link_name) in CANONICAL
        self.is_linear = self.canonical and self.kind == "gaussian"
        #: Whether the law has a dispersion that multiplies the variance.
        self.has_scale = self.density is None or not self.density.discrete
        self.estimates_scale = self.has_scale or self.quasi

    def link(self, mu: Any) -> Array:
        return np.asarray(self.statsmodels.link(np.asarray(mu, dtype=float)))

    def mean(self, eta: Array) -> Array:
        if self.link_name == "logit":
            return expit(eta)
        return np.asarray(self.statsmodels.link.inverse(eta))

    def rate(self, eta: Array, mu: Array) -> Array:
        """d mu / d eta."""
        if self.canonical:
            return self.variance(mu)
        return np.asarray(self.statsmodels.link.inverse_deriv(eta))

    def variance(self, mu: Array, alpha: float = 1.0) -> Array:
        """The variance function, for one trial."""
        if self.kind == "binomial":
            return mu * (1 - mu)
        if self.estimates_alpha:
            return mu + alpha * mu**2
        return np.asarray(self.statsmodels.variance(mu))

    def allows(self, mu: Array) -> Array:
        if self.kind == "binomial":
            return (mu >= 0) & (mu <= 1)
        return np.isfinite(mu) if self.kind == "gaussian" else mu > 0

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

    def deviance(self, y: Array, trials: Array, mu: Array, weights: Array, alpha: float = 1.0) -> float:
        family = families.NegativeBinomial(alpha=alpha) if self.estimates_alpha else self.statsmodels
        with np.errstate(all="ignore"):
            units = family.resid_dev(y / np.maximum(trials, 1), mu) ** 2
        return float((weights * trials) @ units)

    def check_response(self, y: Array, trials: Array, name: str) -> None:
        if np.ptp((y / np.maximum(trials, 1))[trials > 0] if trials.any() else y) == 0:
            raise MEVSError(f"The response {name} is constant in the rows used, so there is nothing to fit.")
        positive = self.kind in ("gamma", "inverse_gaussian")
        if self.kind != "gaussian" and (y.min() < 0 or (positive and y.min() == 0)):
            raise MEVSError(
                f"The response {name} holds {y.min():g}, but the {self.name} family needs values "
                f"{'above 0' if positive else 'of 0 or more'}. Correct those rows or choose another family."
            )
