"""A statsmodels family, with what the scores need to know about it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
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
#: For the families whose variance is a power of the mean, that power.
VARIANCE_POWERS = {families.Gaussian: 0, families.Poisson: 1, families.Gamma: 2, families.InverseGaussian: 3}

#: A probability is levelled off at the outer pair, short of any pole, and is left as it is within the inner pair.
INNER_PROBABILITIES = (0.02, 0.98)
OUTER_PROBABILITIES = (1e-6, 1 - 1e-6)
#: Other means are levelled off far beyond the data: at so many times the largest response, and below the smallest.
TIMES_ABOVE = 5
TIMES_BELOW = 20
#: So many rounding widths lie between a bound and the data, so that the rounding hardly reaches them.
WIDTHS_TO_DATA = 16
#: So many widths inside a bound its effect is at the level of rounding error, and it is skipped.
WIDTHS_OF_REACH = 30
#: The step for a central difference of the variance function, as a share of the mean.
VARIANCE_STEP = 1e-5


def _link_name(link: links.Link) -> str:
    # statsmodels derives probit and cloglog from Logit, so isinstance would mislead.
    if isinstance(link, links.Power) and link.power == 1:
        return "identity"
    name = type(link).__name__.lower()
    if type(link).__module__ == links.__name__:
        return name
    return f"custom {name}"


def _variance_power(family: families.Family) -> float:
    for kind, power in VARIANCE_POWERS.items():
        if isinstance(family, kind):
            return power
    return getattr(family, "var_power", np.nan)


def has_stock_variance(family: families.Family) -> bool:
    """Whether its variance function is the usual one. If that was replaced, its distribution no longer holds."""
    mu = np.array([0.2, 0.5, 0.9])
    if isinstance(family, families.Binomial | families.NegativeBinomial):
        # The binomial's is the negative binomial's with an alpha of -1.
        expected = mu + getattr(family, "alpha", -1) * mu**2
    else:
        expected = mu ** _variance_power(family)
    return bool(np.allclose(family.variance(mu), expected))


def _statsmodels_family(given: object) -> families.Family:
    """The statsmodels family that a name or a class stands for, or that was given."""
    if isinstance(given, str):
        if given == "negativebinomial":
            return families.NegativeBinomial(alpha=1.0)
        family_class, _ = KINDS[QUASI.get(given, given)]
        return family_class()
    if isinstance(given, type) and issubclass(given, families.Family):
        return given()
    if not isinstance(given, families.Family):
        raise MEVSError(f'family={shown(given)} is neither a name such as "binomial" nor a statsmodels family.')
    return given


def _kind_of(family: families.Family) -> str:
    for kind, (family_class, _) in KINDS.items():
        if isinstance(family, family_class):
            return kind
    return type(family).__name__


def _near_a_bound(eta: Array, bounds: Array) -> Array:
    """The flat positions of the eta that the ``bounds`` reach."""
    positions = np.zeros(0, dtype=int)
    for end, width in bounds.T:
        reach = end + WIDTHS_OF_REACH * width
        is_near = eta < reach if width > 0 else eta > reach
        # Looking is much quicker than listing, and seldom finds any.
        if is_near.any():
            positions = np.append(positions, np.flatnonzero(is_near))
    return positions


def _levelled_off(eta: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """eta held smoothly within the ``bounds``, with its first and second derivatives in the original."""
    first = np.ones(1)
    second = np.zeros(1)
    for end, width in bounds.T:
        inside = (eta - end) / width
        share = expit(inside)
        eta = end + width * np.logaddexp(0, inside)
        second = second * share + first**2 * share * (1 - share) / width
        first = first * share
    return eta, first, second


def _replaced(values: Array, positions: Array, new: Array) -> Array:
    """A copy of ``values`` with ``new`` ones at those flat positions."""
    values = values.copy()
    values.put(positions, new)
    return values


class Family:
    """The response's mean, variance and, where there is one, density."""

    def __init__(self, given: object) -> None:
        if isinstance(given, str):
            given = R_NAMES.get(given, given)
        else:
            given = private_copy(given)
        #: The name, class or statsmodels family that was asked for.
        self.given: str | families.Family = given
        if isinstance(given, families.Binomial):
            # statsmodels leaves the trials of the last fit in the object.
            given.n = 1
        #: Only the name asks for alpha to be estimated; a statsmodels object states it.
        self.estimates_alpha = isinstance(given, str) and given == "negativebinomial"
        self.quasi = isinstance(given, str) and given in QUASI
        self.statsmodels = _statsmodels_family(given)
        self.kind = _kind_of(self.statsmodels)
        self.name = f"quasi{self.kind}" if self.quasi else self.kind
        #: Whether it has a whole distribution, and not only a mean and a variance.
        self.has_law = self.kind in KINDS and has_stock_variance(self.statsmodels)
        self.density: densities.Density | None = None
        if self.has_law:
            _, self.density = KINDS[self.kind]
        self.link_name = _link_name(self.statsmodels.link)
        self.canonical = self.has_law and (self.kind, self.link_name) in CANONICAL
        self.is_linear = self.canonical and self.kind == "gaussian"
        #: Whether the distribution has a dispersion that multiplies the variance.
        self.has_scale = self.density is None or not self.density.discrete
        self.estimates_scale = self.has_scale or self.quasi

    @property
    def public(self) -> families.Family | str:
        """What a model shows as its ``family``."""
        return private_copy(self.statsmodels)

    def link(self, mu: ArrayLike) -> Array:
        """eta at each of the means."""
        return np.asarray(self.statsmodels.link(np.asarray(mu, dtype=float)))

    def mean(self, eta: Array) -> Array:
        """mu at each eta."""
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
        if self.kind == "poisson" and self.has_law:
            return np.asarray(np.abs(mu))
        return np.asarray(self.statsmodels.variance(mu))

    def variance_slope(self, mu: Array, alpha: float = 1.0) -> Array:
        """The derivative of ``variance`` in mu, which broadcasts to its shape."""
        if self.is_linear:
            return np.zeros(1)
        if self.kind == "binomial" and self.has_law:
            return 1 - 2 * mu
        if self.kind == "poisson" and self.has_law:
            return np.sign(mu)
        step = VARIANCE_STEP * np.abs(mu) + 1e-12
        return (self.variance(mu + step, alpha) - self.variance(mu - step, alpha)) / (2 * step)

    def allows(self, mu: Array) -> Array:
        """A mask of the means that the family can have."""
        if self.kind == "binomial":
            return (mu >= 0) & (mu <= 1)
        if self.kind == "gaussian":
            return np.isfinite(mu)
        return mu > 0

    def mean_bounds(self, y: Array) -> Array:
        """The bounds for ``bounded_mean``, (2, ends), given the response (n,).

        The first row has each end of eta that the link needs, and the second the width over which it is rounded off.
        """
        is_bounded = self.kind == "binomial" and isinstance(self.statsmodels.link, links.Logit | links.LogLog)
        if self.is_linear or is_bounded:
            return np.zeros((2, 0))
        inner, outer = self._mean_ranges(y)
        ends = self.link(outer)
        widths = (self.link(inner) - ends) / WIDTHS_TO_DATA
        bounds = np.array([ends, widths])
        if self.link_name == "log":
            # Its mean is positive at any eta, so it needs no lower end.
            return bounds[:, 1:]
        return bounds

    def _mean_ranges(self, y: Array) -> tuple[tuple[float, float], tuple[float, float]]:
        """The range of the means that are left as they are, and the wider range at whose ends they level off."""
        if self.kind == "binomial":
            return INNER_PROBABILITIES, OUTER_PROBABILITIES
        low = np.abs(y[y != 0]).min()
        if y.min() <= 0:
            low = low / TIMES_BELOW
        high = np.abs(y).max()
        return (low, high), (low / TIMES_BELOW, TIMES_ABOVE * high)

    @np.errstate(all="ignore")
    def bounded_mean(self, eta: Array, bounds: Array, bends: bool) -> tuple[Array, Array, Any]:
        """mu and its derivatives in eta, levelled off smoothly far beyond the data, where there may be a pole.

        They broadcast to the shape of eta. The second derivative is None unless ``bends`` asks for it.
        """
        if np.isfortran(eta):
            # Flat positions and copies go by rows, so they would turn the array over.
            mu, rate, bend = self.bounded_mean(eta.T, bounds, bends)
            return mu.T, rate.T, np.transpose(bend) if bends else None
        mu, rate = self._mean_and_rate(eta)
        bend = self._bend(eta, mu, rate) if bends else None
        near = _near_a_bound(eta, bounds)
        if not len(near):
            return mu, rate, bend
        levelled, first, second = _levelled_off(eta.take(near), bounds)
        near_mu, near_rate = self._mean_and_rate(levelled)
        if bend is not None:
            near_bend = self._bend(levelled, near_mu, near_rate)
            bend = _replaced(bend, near, near_bend * first**2 + near_rate * second)
        return _replaced(mu, near, near_mu), _replaced(rate, near, near_rate * first), bend

    def _mean_and_rate(self, eta: Array) -> tuple[Array, Array]:
        if self.is_linear:
            return eta, np.ones((1, 1))
        if self.link_name == "log":
            mu = np.exp(eta)
            return mu, mu
        if self.link_name == "logit":
            mu = 1 / (1 + np.exp(-eta))
        else:
            mu = self.mean(eta)
        return mu, self.rate(eta, mu)

    def _bend(self, eta: Array, mu: Array, rate: Array) -> Array:
        """The second derivative of mu in eta."""
        if self.link_name == "logit":
            return rate * (1 - 2 * mu)
        if self.link_name == "log":
            return rate
        if self.link_name == "identity":
            return rate * 0.0
        return self.statsmodels.link.inverse_deriv2(eta)

    def mean_interval(self, eta: Array, margin: Array) -> Array:
        """The means at eta -+ margin, (n, 2). A power link's interval stops where its eta would change sign."""
        ends = eta[:, None] + np.outer(margin, [-1, 1])
        if isinstance(self.statsmodels.link, links.Power) and self.link_name != "identity":
            changes_sign = ends * eta[:, None] < 0
            signed_zero = np.copysign(0.0, eta)
            ends = np.where(changes_sign, signed_zero[:, None], ends)
        with np.errstate(all="ignore"):
            return np.sort(self.mean(ends), axis=1)

    def eta_unit(self, y: Array) -> float:
        """A change in the linear predictor over which the model bends noticeably."""
        if self.kind == "binomial":
            centre = change = 0.5
        elif self.link_name == "log":
            return 1.0
        else:
            centre = float(np.abs(y).mean()) or 1.0
            change = float(y.std()) if self.kind == "gaussian" else centre / 2
        (slope,) = self.statsmodels.link.deriv(np.array([centre]))
        return change * abs(float(slope))

    @np.errstate(all="ignore")
    def deviance_residuals(self, observed: Array, mu: Array, alpha: float) -> Array:
        """The deviance residuals for one trial, (n,). ``alpha`` matters only if it is estimated."""
        family = self.statsmodels
        if self.estimates_alpha:
            family = families.NegativeBinomial(alpha=alpha)
        return np.asarray(family.resid_dev(observed, mu))

    def deviance(self, y: Array, trials: Array, mu: Array, weights: Array, alpha: float = 1.0) -> float:
        """The weighted deviance. The arrays are (n,), and ``mu`` is the mean for one trial."""
        residuals = self.deviance_residuals(y / np.maximum(trials, 1), mu, alpha)
        return float((weights * trials) @ residuals**2)

    def require_log_link(self) -> None:
        """Refuse ``exposure=`` under any other link."""
        if self.link_name != "log":
            raise MEVSError(
                f"exposure= multiplies the mean, so it needs the log link, not {self.link_name}. Use offset=."
            )

    def check_response(self, y: Array, trials: Array, name: str) -> None:
        """Refuse a response (n,) that is constant, or that the family cannot have."""
        per_trial = y
        if trials.any():
            per_trial = (y / np.maximum(trials, 1))[trials > 0]
        if np.ptp(per_trial) == 0:
            raise MEVSError(f"The response {name} is constant in the rows used, so there is nothing to fit.")
        if self.kind == "gaussian":
            return
        if self.kind in ("gamma", "inverse_gaussian"):
            is_outside = y.min() <= 0
            allowed = "above 0"
        else:
            is_outside = y.min() < 0
            allowed = "of 0 or more"
        if is_outside:
            raise MEVSError(
                f"The response {name} holds {y.min():g}, but the {self.name} family needs values "
                f"{allowed}. Correct those rows or choose another family."
            )
