"""What formula models and a user's own equations share: ``fit``."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from statsmodels.base.model import Model

from ._arrays import Array
from .exceptions import refuse_unknown, warn_of
from .progress import Tick, progress_bar
from .report.record import Record
from .report.recording import reported
from .results import MEVSResults
from .selection.options import Choice, Options, Seed, checked_options
from .selection.penalties import Penalty
from .selection.selector import Selector


def _choice(options: Options) -> Choice:
    """What picks a point of the path: the criterion, unless lambda has only one value."""
    if options.lam is not None and len(options.lam) == 1:
        return Choice(options.criterion, float(options.lam[0]))
    return Choice(options.criterion, None)


class SelectingModel(Model):
    """A statsmodels model whose ``fit`` selects terms."""

    #: Cautions already raised as warnings when the model was built.
    _warned: Sequence[str] = ()

    def _label(
        self, endog: Array | None, exog: Array | None, response: str, names: list[str], has_constant: bool = False
    ) -> None:
        """Set up statsmodels' side. It never sees the formula: it would parse it with another engine."""
        if endog is None:
            # statsmodels cannot be set up without a response.
            super().__init__(np.zeros(1), exog, hasconst=False)
            self.endog = self.data.endog = self.data.orig_endog = None
        else:
            super().__init__(endog, exog, hasconst=False)
        self.k_constant = self.data.k_constant = int(has_constant or "Intercept" in names)
        self.data.ynames = response
        self.data.xnames = names

    def _selector(self, options: Options, choice: Choice, tick: Tick) -> Selector:
        raise NotImplementedError

    def _default_criterion(self, options: Options, tick: Tick) -> str:
        return options.criterion

    def _note(self, record: Record) -> None:
        """Told of each fit."""

    def _without_data(self) -> "SelectingModel":
        raise NotImplementedError

    def fit(
        self,
        penalty: str | Penalty | None = "scad",
        *,
        criterion: str | None = None,
        lam: float | Iterable[float] | None = None,
        keep: str | Iterable[str] = (),
        relax: bool = False,
        hierarchy: bool = True,
        penalty_weights: Mapping[str, float] | None = None,
        scale: str = "information",
        loss: str = "quasi",
        solver: str = "auto",
        cov_type: str = "HC0",
        seed: Seed = None,
        start_params: object = None,
        **unknown: object,
    ) -> MEVSResults:
        """Solve the estimating equations, and select terms along a penalised path.

        Parameters
        ----------
        penalty : str, Penalty or None, default "scad"
            "scad", "mcp", "lasso", or an object such as ``SCAD(a=3)``. None keeps every term.
        criterion : str, optional
            What chooses lambda. A degree of freedom costs 2 log n under "bic" (the paper's), log n under "schwarz",
            2 under "aic", and log n + 2 log p under "ebic", for p penalised coefficients. "gcv" is the paper's other.
            By default "bic", or "ebic" if there are too many terms to fit at once.
        lam : float or sequence, optional
            One value of lambda, or a grid to choose from. By default, values at which terms drop out.
        keep : str or list of str
            Terms that are never penalised. The intercept and smooths are not, by default.
        relax : bool, default False
            Score and report each set of terms on the path by its fit without the penalty, so that the choice is not
            swayed by shrinkage. It finds clear effects more surely, and keeps fewer weak ones.
        hierarchy : bool, default True
            Keep an interaction or power only with those of its lower-order terms that the formula has.
        penalty_weights : dict, optional
            A multiplier of lambda for each term named, which may be "Intercept".
        scale : {"information", "none"}
            Penalise each term in units of its own information, or in the data's units as the paper does.
        loss : {"quasi", "wald", "plugin"}
            What the criteria take for the deviance: the integral of the equations, the Wald distance from the full
            fit, or the paper's deviance at the observed values.
        solver : {"auto", "drops", "lqa"}
            "drops" follows the path from drop to drop. So does "auto", but while over 20 terms are left it drops many
            at a step, except where the criterion could choose. "lqa" is the paper's local quadratic approximation.
        cov_type : {"HC0", "HC1", "HC3", "nonrobust"}
            The sandwich, by row or cluster: plain, scaled by n / (n - df), or jackknifed. "nonrobust" gives R's
            model-based SEs, where no error is corrected. It does not affect the selection.
        seed : int or Generator, optional
            For ``method="simex"``. Every other method is deterministic.
        start_params : array, optional
            For statsmodels' ``MICE``, which passes it. It has no effect: the search always starts at the naive fit.

        Returns
        -------
        MEVSResults
            The fit at the chosen lambda.

        Raises
        ------
        MEVSError
            If the equations have no root. A fit that did not converge is never returned.

        Notes
        -----
        With too many terms to fit at once, a forward search screens them, and the path is among those that pass. Its
        sets are then scored and reported without the penalty, unless ``lam`` is one value.

        ``scale="none", loss="plugin", solver="lqa", hierarchy=False`` is Ma and Li (2010) to the letter.

        Examples
        --------
        >>> model = mf.mevs("chd ~ me(sbp, var=0.0126)*age + smoke", mf.datasets.heart(), "binomial")
        >>> model.fit().dropped
        ['me(sbp):age']
        >>> model.fit(keep="me(sbp):age").dropped
        []
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "unknown")}
        refuse_unknown("fit()", unknown, given)
        del given["start_params"]
        if criterion is None:
            given["criterion"] = "bic"
        options = checked_options(**given)
        with progress_bar("Fitting") as bar:
            if criterion is None:
                options = replace(options, criterion=self._default_criterion(options, bar.update))
            choice = _choice(options)
            selector = self._selector(options, choice, bar.update)
            record = reported(selector, choice)
        warn_of(record.cautions, self._warned)
        self._note(record)
        return MEVSResults(self, record, options, choice, selector)
