"""What formula models and a user's own equations share: ``fit``."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from statsmodels.base.model import Model

from ._arrays import Array
from .exceptions import refuse_unknown, warn_of
from .fitting.run import Choice, Run
from .progress import progress_bar
from .results import MEVSResults
from .selection.options import Options, checked_options
from .selection.penalties import Penalty


class SelectingModel(Model):
    #: Cautions already raised as warnings when the model was built.
    _warned: Sequence[str] = ()

    def _label(
        self, endog: Array | None, exog: Array | None, response: str, names: list[str], has_constant: bool = False
    ) -> None:
        """Set up statsmodels' side. It never sees the formula: it would parse it with another engine."""
        super().__init__(np.zeros(1) if endog is None else endog, exog, hasconst=False)
        self.k_constant = self.data.k_constant = int(has_constant or "Intercept" in names)
        self.data.ynames, self.data.xnames = response, names
        if endog is None:
            self.endog = self.data.endog = self.data.orig_endog = None

    def _run(self, options: Options, tick: Callable[[], None]) -> Run:
        raise NotImplementedError

    def _note(self, results: MEVSResults) -> MEVSResults:
        """Told of each fit's results."""
        return results

    def _without_data(self) -> "SelectingModel":
        raise NotImplementedError

    def fit(
        self,
        penalty: str | Penalty | None = "scad",
        *,
        criterion: str = "bic",
        lam: float | Iterable[float] | None = None,
        keep: str | Iterable[str] = (),
        hierarchy: bool = True,
        penalty_weights: Mapping[str, float] | None = None,
        scale: str = "information",
        loss: str = "quasi",
        solver: str = "auto",
        cov_type: str = "HC0",
        seed: Any = None,
        **unknown: Any,
    ) -> MEVSResults:
        """Solve the equations and select terms.

        Parameters
        ----------
        penalty
            "scad", "mcp", "lasso", a penalty such as ``SCAD(a=3)``, or None for no selection.
        criterion
            "bic" (2 log n for each degree of freedom), "gcv", "schwarz" (log n), "aic" (2) or
            "ebic" (log n + 2 log p, for p penalised coefficients).
        lam
            None for the automatic path, a sequence for that grid, a number for one fit.
        keep
            Terms that are never penalised. The intercept and smooths are not, by default.
        hierarchy
            Keep an interaction or power only with those of its lower-order terms that the formula has.
        penalty_weights
            A multiplier of lambda for each term named, which may be "Intercept".
        scale, loss, solver
            ``scale="none", loss="plugin", solver="lqa", hierarchy=False`` is the paper to the letter.
        cov_type
            "HC0", "HC1" or "HC3"; or "nonrobust", R's model-based SEs, where no error is corrected.
        seed
            For ``method="simex"``. Every other method is deterministic.
        """
        given = {
            "penalty": penalty,
            "criterion": criterion,
            "lam": lam,
            "keep": keep,
            "hierarchy": hierarchy,
            "penalty_weights": penalty_weights,
            "scale": scale,
            "loss": loss,
            "solver": solver,
            "cov_type": cov_type,
            "seed": seed,
        }
        refuse_unknown("fit()", unknown, given)
        options = checked_options(**given)
        choice = Choice.asked_by(options)
        with progress_bar("Fitting") as bar:
            run = self._run(options, bar.update)
            record = run.chosen(choice)
        warn_of(record.cautions, self._warned)
        return self._note(MEVSResults(self, record, options, choice, run))
