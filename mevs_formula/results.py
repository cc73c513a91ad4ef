"""The results of a fit."""

import contextlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from . import persistence
from ._arrays import Array
from .estimation.problem import Problem
from .exceptions import MEVSError, UnavailableError, refuse_unknown, require_choice, warn_of
from .fitting.margins import Margins, marginal_effects
from .fitting.prediction import Forecaster, Prediction, critical_value
from .fitting.record import Record
from .fitting.run import Choice, Run
from .formula.syntax import text_of
from .inference import InferenceResults
from .refitting.bootstrap import Bootstrap, bootstrap
from .refitting.sensitivity import Sensitivity, sensitivity
from .report import plots
from .report.render import Report
from .report.summary import as_summary2, path_frame, summarise
from .selection.criteria import CRITERIA
from .selection.options import Options, checked_lambdas

PLOT_POINTS = 60


class MEVSResults(InferenceResults):
    """Estimates at one point of the penalised path. Made by ``fit``, not directly."""

    def __init__(self, model: Any, record: Record, options: Options, choice: Choice, run: Run | None) -> None:
        super().__init__(model, record)
        self._options, self._choice, self._live_run = options, choice, run
        self.method, self.lam, self.deviance = record.method, record.lam, record.deviance
        self.dispersion = record.dispersion
        #: Always True: a fit that does not converge raises.
        self.converged = True

    # What was selected.

    @property
    def selected(self) -> list[str]:
        return self._record.term_labels(self._record.kept)

    @property
    def dropped(self) -> list[str]:
        return self._record.term_labels(~self._record.kept)

    @property
    def path(self) -> pd.DataFrame:
        """A row for each lambda. ``deviance`` is the loss that the criteria use."""
        return path_frame(self._record, self._record.path)

    @property
    def coef_path(self) -> pd.DataFrame:
        path = self._record.path
        return pd.DataFrame(path["coefs"], pd.Index(path["lam"], name="lam"), self._record.names, copy=True)

    def select(self, criterion: str | None = None, lam: float | None = None) -> "MEVSResults":
        """Another point of the same path: a criterion's choice, or a given lambda."""
        if (criterion is None) == (lam is None) or np.iterable(lam):
            raise MEVSError("select() takes either criterion= or one value of lam=.")
        if lam is None:
            require_choice("criterion", criterion, CRITERIA)
            return self._at(Choice(str(criterion)))
        if self._options.penalty is None:
            raise MEVSError("These results have no path, because penalty=None. Fit again with a penalty.")
        return self._at(Choice(self._choice.criterion, float(checked_lambdas(lam)[0])))

    def refit(self) -> "MEVSResults":
        """The selected terms without the penalty."""
        return self._at(replace(self._choice, refit=True))

    @property
    def _run(self) -> Run:
        if self._live_run is None:
            self._live_run = self.model._run(self._options, lambda: None)
        return self._live_run

    def _at(self, choice: Choice) -> "MEVSResults":
        record = self._record if choice == self._choice else self._run.chosen(choice)
        return MEVSResults(self.model, record, self._options, choice, self._live_run)

    # The formula's side.

    @property
    def _forecaster(self) -> Forecaster:
        if not self._record.about:
            raise UnavailableError("That needs a formula model, and these are results of EstimatingEquations.")
        return self.model._forecaster

    def _problem(self, needed_by: str) -> Problem:
        _ = self._forecaster
        return self.model._with_data(needed_by).problem

    def _by_row(self, values: Any) -> Any:
        return None if values is None else pd.Series(values, self.model._sample.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The fitted mean at the observed values; None once the data are removed."""
        return self._by_row(self._record.fitted)

    @property
    def resid_response(self) -> pd.Series | None:
        return self._by_row(self._record.residuals)

    mu, resid = fittedvalues, resid_response

    def _residuals(self, kind: str) -> pd.Series:
        problem, mu, raw = self._problem(f"resid_{kind}"), self._record.fitted, self._record.residuals
        assert mu is not None and raw is not None
        family, trials = problem.family, problem.response.trials
        weights = trials * (1.0 if problem.case_weights is None else problem.case_weights)
        with np.errstate(all="ignore"):
            if kind == "working":
                return self._by_row(raw / family.rate(family.link(mu), mu))
            if kind == "pearson":
                return self._by_row(raw * np.sqrt(weights / family.variance(mu, self.dispersion)))
            return self._by_row(np.sqrt(weights) * family.deviance_residuals(mu + raw, mu, self.dispersion))

    @property
    def resid_pearson(self) -> pd.Series:
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        return self._residuals("deviance")

    @property
    def resid_working(self) -> pd.Series:
        return self._residuals("working")

    @property
    def errors(self) -> pd.DataFrame:
        """For each me(): one reading's error variance and SD, the reliability, and the variance's SE."""
        columns = ["label", "var", "sd", "reliability", "var_se", "dist", "source"]
        return pd.DataFrame(self._record.errors, columns=columns).set_index("label").rename_axis(None)

    @property
    def naive_params(self) -> pd.Series:
        """The selected terms, unpenalised, with the error ignored."""
        if self._record.naive is None:
            self._problem("naive_params")
            self._record = replace(self._record, naive=self.model._estimator.naive_params(self._record.kept))
        return self._series(np.asarray(self._record.naive))

    def _naive(self) -> Array:
        try:
            return self.naive_params.to_numpy()
        except MEVSError:
            return np.full(len(self.params), np.nan)

    def _unshrunk(self) -> Array:
        record = self._record
        if not record.shrunk.any():
            return np.array([record.params, record.bse])
        if record.unshrunk is None:
            try:
                refitted = self.refit()._record
            except MEVSError:
                return np.full((2, len(record.names)), np.nan)
            self._record = replace(record, unshrunk=np.array([refitted.params, refitted.bse]))
        return np.asarray(self._record.unshrunk)

    @property
    def smooths(self) -> pd.DataFrame:
        """For each curve: its edf, and its bandwidth or a test of no effect."""
        columns = ["label", "basis", "edf", "bandwidth", "chi2", "df", "pvalue"]
        return pd.DataFrame(self._record.smooths, columns=columns).set_index("label").rename_axis(None)

    def smooth(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """A curve on the link scale, with pointwise bands. Several levels' curves come with a ``level`` column."""
        curves, record = self._forecaster.find_curves(term), self._record
        frames = [self._forecaster.smooth(curve, record.coefs, record.cov, at, alpha) for curve in curves]
        if len(frames) == 1:
            return frames[0]
        return pd.concat([frame.assign(level=curve.level) for curve, frame in zip(curves, frames)], ignore_index=True)

    def _rows(self, newdata: Any, exog: Any) -> Any:
        if newdata is not None and exog is not None:
            raise MEVSError("exog= is statsmodels' name for newdata=. Give one of them.")
        given = newdata if exog is None else exog
        return self._problem("Prediction without new data") if given is None else given

    def predict(
        self,
        newdata: Any = None,
        which: str = "mean",
        *,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
        **unknown: Any,
    ) -> pd.Series:
        """The mean, or with ``which="linear"`` the link scale. me() columns of ``newdata`` are true values."""
        options = {"transform": transform, "offset": offset, "exposure": exposure}
        refuse_unknown("predict()", unknown, ["newdata", "which", "exog", *options])
        return self._forecaster.predict(self._record.coefs, self._rows(newdata, exog), which, **options)

    def get_prediction(
        self,
        newdata: Any = None,
        which: str | None = "mean",
        *,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        **unknown: Any,
    ) -> Prediction:
        """As ``predict``, with standard errors and intervals; see its ``summary_frame()``."""
        options = {"transform": transform, "offset": offset, "exposure": exposure}
        refuse_unknown(
            "get_prediction()", unknown, ["newdata", "which", "exog", *options, "average", "agg_weights", "row_labels"]
        )
        record, rows = self._record, self._rows(newdata, exog)
        if (
            average
            and which != "linear"
            and isinstance(rows, Problem)
            and record.is_corrected
            and not rows.family.is_linear
        ):
            raise MEVSError(
                "average=True over the observed values would be biased by their error. Give true values as newdata=."
            )
        return self._forecaster.prediction(
            record.coefs, record.cov, rows, which or "mean", average, agg_weights, row_labels, **options
        )

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, dummy: bool = False, count: bool = False
    ) -> Margins:
        """Each variable's marginal effect on the mean, through all its terms, averaged over the true values."""
        if count:
            raise MEVSError("count=True is not supported. For the effect of one more, compare predictions.")
        return marginal_effects(self._problem("get_margeff()"), self._record, at, method, atexog, dummy)

    def sensitivity(self, name: str, var: Any = None, *, sd: Any = None, reliability: Any = None) -> Sensitivity:
        """Repeat the fit and the selection for each assumed size of one variable's error."""
        sizes = {"var": var, "sd": sd, "reliability": reliability}
        outcome = sensitivity(self._problem("sensitivity()"), self._record, self._options, self._choice, name, sizes)
        warn_of(f"At {size:g} there is no fit. {reason}" for size, reason in outcome.failures.items())
        for size, cautions in outcome.cautions.items():
            warn_of(f"At {size:g}: {caution}" for caution in cautions if caution not in self._record.cautions)
        return outcome

    def bootstrap(self, n: int = 200, *, seed: Any = None, n_jobs: int | None = None) -> Bootstrap:
        """Repeat the whole analysis on ``n`` resamples of the rows or clusters, through joblib."""
        problem = self._problem("bootstrap()")
        outcome = bootstrap(problem, self._record, self._options, self._choice, n, seed, n_jobs)
        if outcome.failures:
            warn_of([f"{outcome.n_failed} of {n} resamples failed and are left out. {next(iter(outcome.failures))}"])
        return outcome

    # Display.

    def summary(self, alpha: float = 0.05, *, yname: Any = None, xname: Any = None, title: Any = None) -> Report:
        """``yname``, ``xname`` and ``title`` replace the response's name, the coefficients' names and the title."""
        critical_value(alpha)
        self._unshrunk()
        record, naive = self._record, self._naive() if self._record.is_corrected else np.zeros(0)
        if xname is not None:
            if np.shape(xname) != (len(record.names),):
                raise MEVSError(f"xname= must hold a name for each of the {len(record.names)} entries of params.")
            record = replace(record, names=[str(name) for name in xname])
        return summarise(record, naive, alpha, yname, title)

    def summary2(
        self, yname: Any = None, xname: Any = None, title: Any = None, alpha: float = 0.05, float_format: str = "%.4f"
    ) -> Any:
        """The summary as statsmodels' ``summary2``, whose ``tables[1]`` is a frame of the selected coefficients."""
        report = self.summary(alpha, yname=yname, xname=xname, title=title)
        table = summary2.summary_params(self, xname=None if xname is None else list(xname), alpha=alpha, use_t=False)
        return as_summary2(report, table[self._record.kept], float_format)

    def __repr__(self) -> str:
        record = self._record
        model = " ".join(record.about["formula"].split()) if record.about else "estimating equations"
        terms = f"{len(self.selected)} of {len(self.selected) + len(self.dropped)} terms"
        model = model if len(model) <= 60 else model[:57] + "..."
        return f"<MEVSResults {model}\n  method={self.method!r}, nobs={self.nobs}, lam={self.lam:.4g}, {terms}>"

    def _fine_path(self) -> dict[str, Any]:
        """The path with points between its drops, if the data are at hand to solve them."""
        path = self._record.path
        if self._record.selection is None:
            raise MEVSError("Nothing was penalised, so there is no path to plot. Fit with a penalty.")
        if self._options.lam is None and self._options.solver == "auto":
            with contextlib.suppress(MEVSError):
                between = np.linspace(0, np.sqrt(1.05 * path["lam"][-1]), PLOT_POINTS) ** 2
                return self._run.selector.table(np.unique([*path["lam"], *between, *path["lam"] * 0.995]).tolist())
        return path

    def plot_criteria(self, ax: Any = None) -> Any:
        """GCV and BIC against lambda, each scaled to [0, 1], with their choices marked."""
        return plots.criteria(path_frame(self._record, self._fine_path()), self.path, ax)

    def plot_path(self, ax: Any = None) -> Any:
        """Each penalised term against lambda, centred and scaled as the penalty sees it."""
        return plots.path(self._record, self._fine_path(), ax)

    def plot_smooth(self, term: str | None = None, ax: Any = None) -> Any:
        """A smooth with its 95% band and a rug of the data; by default a panel for each."""
        forecaster, estimator = self._forecaster, self.model._estimator
        every = term is None and forecaster.curves
        panels: dict[tuple[str, str], list[tuple[str | None, pd.DataFrame, Any]]] = {}
        for curve in forecaster.curves if every else forecaster.find_curves(term):
            rug = np.empty(0)
            if estimator:
                z, multiplier = curve.inputs(forecaster.recipe, estimator.problem.values, self.nobs)
                rug = z[multiplier != 0]
            key = (text_of(curve.term.variable), curve.term.label)
            panels.setdefault(key, []).append((curve.level, self.smooth(curve.label), rug))
        return plots.smooths(panels, ax)

    def plot_coefs(self, ax: Any = None) -> Any:
        """The selected coefficients with 95% intervals, and the naive estimates beside them."""
        naive = self.naive_params if self._record.is_corrected else None
        return plots.coefficients(self._record, self.tidy(), naive, ax)

    # Saving.

    def remove_data(self) -> None:
        """Drop everything that has a value for each row. Other results of the same model keep theirs."""
        self._naive()
        self._unshrunk()
        self.model, self._live_run = self.model._without_data(), None
        self._record = replace(self._record, fitted=None, residuals=None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle to a path or an open file. ``remove_data`` leaves the rows out of the file, not of this object."""
        saved = self
        if remove_data:
            saved = MEVSResults(self.model, self._record, self._options, self._choice, None)
            saved.remove_data()
        persistence.write(saved, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """From a path or an open file. It is a pickle, so load only files that you trust."""
        return persistence.read(fname)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": persistence.FORMAT_VERSION,
            "model": self.model,
            "record": persistence.shallow_dict(self._record),
            "options": persistence.save_options(self._options),
            "choice": asdict(self._choice),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        persistence.check_version(state)
        options, choice = persistence.load_options(state["options"]), Choice(**state["choice"])
        MEVSResults.__init__(self, state["model"], Record(**state["record"]), options, choice, None)
        self.model._note(self)
