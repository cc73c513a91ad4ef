"""Deciding whether a model's terms must be screened, and the analyses that do so."""

from functools import cached_property

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..design.dates import learn_date_unit
from ..design.layout import MAX_FITTED
from ..design.observations import FEWEST_ROWS, Observations
from ..design.readings import Assumed
from ..design.sample import Sample
from ..design.settings import Settings
from ..design.spec import ModelSpec
from ..exceptions import InsufficientDataError, MEVSError, NoRootError, first_clause
from ..methods.analysis import Analysis, FullAnalysis
from ..progress import Tick, no_progress
from ..selection.options import Choice, Options
from ..selection.pool import Pool
from ..selection.selector import Selector
from ..smoothing.spline import DEFAULT_SIZE
from .candidates import Candidates
from .screen import Screening

#: With fewer terms than this, a model that cannot be fitted is a mistake and no occasion for a search.
FEWEST_TERMS = 10


class ScreenedAnalysis(Analysis):
    """The analysis that screens the terms first. ``failure`` is why a fit of them all failed, if one was tried."""

    data: Candidates

    def __init__(self, data: Candidates, failure: str = "") -> None:
        self.data = data
        self.failure = failure

    @staticmethod
    def of(spec: ModelSpec, sample: Sample, settings: Settings, assumed: Assumed | None = None) -> Analysis:
        return ScreenedAnalysis(Candidates(spec, sample, settings, assumed))

    def selector(self, options: Options, choice: Choice, tick: Tick = no_progress) -> Selector:
        screening = Screening(self.data, options, tick)
        screening.cautions += self.data.search_cautions
        if self.failure:
            screening.cautions.append(
                f"The terms could not all be fitted together, so they were screened first. The cause: {self.failure}."
            )
        with np.errstate(all="ignore"):
            if choice.lam is None:
                return screening.by_criterion(choice.criterion)
            return screening.at_lambda(choice.lam)

    def default_criterion(self, options: Options, tick: Tick) -> str:
        """The criterion that allows for the search."""
        return "ebic"

    @property
    def exog(self) -> Array | None:
        return self.data.columns.T

    def data_with(self, name: str | None, needed_by: str) -> ModelData:
        return self.data.alone(self.data.find(name, needed_by))


class CrowdedAnalysis(FullAnalysis):
    """The analysis of a model with few rows for each coefficient, or many errors. It screens if its full fit fails."""

    @cached_property
    def _candidates(self) -> Candidates:
        return Candidates(self.data.spec, self.data.sample, self.data.settings)

    def _failure(self, options: Options, tick: Tick) -> str:
        """Why there is no full fit to select from; empty if there is one."""
        if options.penalty is None:
            return ""
        # With ample rows, any full fit that exists is selected from.
        has_few_rows = self.data.is_crowded(self.data.size)
        if has_few_rows and self.data.nearly_singular and self.method.corrects:
            return "Their errors leave some combination of them hardly any variance"
        try:
            fit = self.full_fit(self.method, options, tick)
            if has_few_rows:
                fit.for_selection(options)
        except (NoRootError, InsufficientDataError) as error:
            return first_clause(error)
        return ""

    def selector(self, options: Options, choice: Choice, tick: Tick = no_progress) -> Selector:
        if failure := self._failure(options, tick):
            return ScreenedAnalysis(self._candidates, failure).selector(options, choice, tick)
        return super().selector(options, choice, tick)

    def default_criterion(self, options: Options, tick: Tick) -> str:
        if self._failure(options, tick):
            return ScreenedAnalysis(self._candidates).default_criterion(options, tick)
        return super().default_criterion(options, tick)

    def to_repeat(self, pool: Pool) -> Analysis:
        return self if pool.is_whole else ScreenedAnalysis(self._candidates)


def analysis_of(spec: ModelSpec, sample: Sample, settings: Settings) -> Analysis:
    """The analysis that suits the number of terms. A spec that has learnt everything keeps the one that it had."""
    data = _read_data(spec, sample, settings)
    if sample.other_imputations:
        return _of_imputations(data)
    if isinstance(data, Candidates):
        learnt = data.spec.learnt
        if learnt.tried_in_full:
            return ScreenedAnalysis(data, failure=learnt.too_many)
        return ScreenedAnalysis(data)
    if data.may_fail_by_crowding:
        return CrowdedAnalysis(data)
    return FullAnalysis(data)


def _of_imputations(data: ModelData | Candidates) -> Analysis:
    if isinstance(data, ModelData):
        return FullAnalysis(data)
    raise MEVSError(
        f"{data.spec.learnt.too_many}, and terms cannot be screened across imputations. Use fewer terms, such as those "
        f"that are selected in any one completed data set."
    )


def _read_data(spec: ModelSpec, sample: Sample, settings: Settings) -> ModelData | Candidates:
    if spec.learnt.too_many:
        return Candidates(spec, sample, settings)
    if spec.learnt.is_complete or len(spec.formula.terms) < FEWEST_TERMS:
        return ModelData(spec, sample, settings)

    # A failed attempt at the full model leaves its spec half learnt, so the search has one of its own.
    for_search = ModelSpec.blank(spec.formula)
    for_search.learnt.offsets = spec.learnt.offsets
    learn_date_unit(for_search, sample.values)
    observations = Observations(for_search, sample, settings)

    cause = _too_many(observations, _fewest_columns(spec))
    if not cause:
        try:
            return ModelData(spec, sample, settings)
        except MEVSError as error:
            width = len(spec.columns) + len(spec.formula.smooths) * DEFAULT_SIZE
            cause = _too_many(observations, width)
            if not cause and isinstance(error, InsufficientDataError) and observations.is_crowded(width):
                cause = first_clause(error)
                for_search.learnt.tried_in_full = True
            if not cause:
                raise
    for_search.learnt.too_many = cause
    return Candidates(for_search, sample, settings)


def _fewest_columns(spec: ModelSpec) -> int:
    """One for each term, and any intercept."""
    formula = spec.formula
    if formula.intercept and not formula.left.absorbs_constant:
        return len(formula.terms) + 1
    return len(formula.terms)


def _too_many(data: Observations, width: int) -> str:
    """Why so many columns cannot be fitted at once, if that follows from their number."""
    if data.sample_size < FEWEST_ROWS:
        return ""
    if width >= data.sample_size:
        return f"There are too many terms for {data.sample_size} {data.response.COUNTS}"
    if width > MAX_FITTED:
        return f"There are over {MAX_FITTED:,} coefficients"
    return ""
