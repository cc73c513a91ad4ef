"""Selection for a user's own estimating equations."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._arrays import Array
from .base import SelectingModel
from .exceptions import MEVSError, no_data, refuse_unknown
from .progress import Tick
from .sampling.clusters import rows_or_clusters
from .saving.format import FORMAT_VERSION, Packed, SavedEquations, check_version
from .saving.packing import pack, unpack
from .selection.options import Choice, Options
from .selection.selector import Selector
from .selection.terms import Terms
from .solving.full_fit import FullFit
from .solving.user import solve_user_equations


def _read_start(start: ArrayLike | Mapping[str, float]) -> tuple[Array, list[str]] | None:
    """The starting values, (d,), and the parameters' names; or None if they are not d finite numbers."""
    names = None
    if isinstance(start, Mapping | pd.Series):
        names = [str(name) for name, _ in start.items()]
        start = [value for _, value in start.items()]
    try:
        values = np.array(start, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return None
    if values.ndim > 1 or not np.isfinite(values).all():
        return None
    if names is None:
        names = [f"x{j + 1}" for j in range(len(values))]
    return values, names


def _check_rows(rows: Array, size: int) -> None:
    """Refuse what ``psi`` gave at the start, unless it is finite and (n, size) with n above the size."""
    if rows.ndim != 2 or rows.shape[1] != size or len(rows) <= size:
        raise MEVSError(
            f"psi(start) has shape {rows.shape}. It needs one column for each of the {size} parameters, "
            f"and more rows than that."
        )
    if not np.isfinite(rows).all():
        raise MEVSError("psi(start) is not finite in every row. Remove incomplete rows, or change start.")


def _cluster_numbers(groups: ArrayLike | None, nobs: int) -> Array | None:
    if groups is None:
        return None
    numbers, _ = pd.factorize(pd.Series(groups))
    if len(numbers) != nobs or numbers.min() < 0:
        raise MEVSError(f"groups= must give a cluster for each of psi's {nobs} rows, none missing.")
    return numbers


class EstimatingEquations(SelectingModel):
    """A model given by equations ``mean(psi(params)) = 0``, with the ``fit`` and results of a formula model.

    Parameters
    ----------
    psi : callable
        Takes an array of d parameters and returns an (n, d) array. Column j is parameter j's equation. Equations
        that cannot be paired so are first combined as in GMM, which leaves the root unchanged.
    start : array, dict or Series
        Starting values, and with keys the parameters' names. "Intercept" and "const" are not penalised.
    groups : array, optional
        A cluster for each row.

    Examples
    --------
    >>> heart = mf.datasets.heart()
    >>> x, y = np.column_stack([np.ones(len(heart)), heart[["age", "smoke"]]]), heart["chol"].to_numpy()
    >>> def robust(beta):
    ...     return x * np.tanh((y - x @ beta) / 60)[:, None]
    >>> mf.EstimatingEquations(robust, {"Intercept": 228, "age": 0, "smoke": 0}).fit().selected
    ['age']
    """

    def __init__(
        self,
        psi: Callable[[Array], ArrayLike],
        start: ArrayLike | Mapping[str, float],
        *,
        groups: ArrayLike | None = None,
        **unknown: object,
    ) -> None:
        refuse_unknown("EstimatingEquations()", unknown, ["psi", "start", "groups"])
        parameters = _read_start(start)
        if not callable(psi) or parameters is None:
            raise MEVSError("Give a function psi(params) and finite starting values, as a list or a dict.")
        self._start, names = parameters
        rows = np.asarray(psi(self._start.copy()), dtype=float)
        _check_rows(rows, len(names))
        self._psi: Callable[[Array], ArrayLike] | None = psi
        self._clusters = _cluster_numbers(groups, len(rows))
        self._label(None, None, "psi", names)

    @cached_property
    def _full(self) -> FullFit:
        if self._psi is None:
            raise no_data("Fitting")
        root = solve_user_equations(self._psi, self._start)
        return FullFit(root, len(self._start), rows_or_clusters(root.equations.nobs, self._clusters))

    def _selector(self, options: Options, choice: Choice, tick: Tick) -> Selector:
        return Selector(self._full, Terms(self.exog_names, self.exog_names), options, tick)

    def _without_data(self) -> "EstimatingEquations":
        bare = object.__new__(EstimatingEquations)
        bare.__setstate__(self._state(None, None))
        return bare

    def _state(self, psi: Packed, clusters: Array | None) -> SavedEquations:
        return SavedEquations(
            format_version=FORMAT_VERSION, psi=psi, start=self._start, names=self.exog_names, clusters=clusters
        )

    def __getstate__(self) -> SavedEquations:
        return self._state(pack("psi", self._psi), self._clusters)

    def __setstate__(self, state: SavedEquations) -> None:
        check_version(state["format_version"])
        self._psi = unpack("psi", state["psi"])
        self._start = state["start"]
        self._clusters = state["clusters"]
        self._label(None, None, "psi", state["names"])
