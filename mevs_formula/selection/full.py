"""The unpenalised fit, from which selection starts."""

from functools import cached_property

from .._arrays import Array, inverse
from ..exceptions import MEVSError
from .equations import Equations
from .root import Root
from .sandwich import Influence, centred_influence


class FullFit:
    """The first ``reported`` parameters are the coefficients of terms; any others are nuisance."""

    #: Effective degrees of freedom, less the number of parameters.
    df_shift = 0.0

    def __init__(self, equations: Equations, root: Root, reported: int, clusters: Array | None) -> None:
        self.equations, self.root, self.reported, self.clusters = equations, root, reported, clusters
        self.nobs = equations.nobs

    @property
    def df(self) -> float:
        return len(self.root.params) + self.df_shift

    def coefficients(self, params: Array) -> Array:
        """What is reported of ``params``; ``influence`` and ``covariance`` describe the same."""
        return params

    def influence(self, params: Array, bread: Array) -> Influence:
        """``bread`` is the inverse slope of the penalised equations, zero for dropped parameters."""
        return centred_influence(self.equations.rows(params), bread)

    def covariance(self, params: Array, bread: Array) -> Array:
        return self.influence(params, bread).covariance(self.clusters)

    @cached_property
    def bread(self) -> Array:
        return inverse(self.root.slope)

    @cached_property
    def full_covariance(self) -> Array:
        return self.covariance(self.root.params, self.bread)

    def base_loss(self) -> float:
        """The full fit's scaled deviance, to which the Wald distance is added."""
        return self.nobs - self.df

    def plugin_loss(self, params: Array) -> float:
        raise MEVSError('loss="plugin" needs a deviance, which these equations lack. Use loss="wald".')
