"""Choosing the terms that are fitted together."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress, islice

import numpy as np

from .._arrays import Array
from ..exceptions import InsufficientDataError, MEVSError, NoRootError, listed
from ..fitting.model_fit import ModelFit
from ..methods.choice import choose_method
from ..methods.solve import solve
from ..progress import Tick, no_progress
from ..selection.criteria import CRITERIA, price
from ..selection.options import Choice, Options
from ..selection.penalised import PenalisedPath
from ..selection.refits import RefittedPath
from ..selection.selector import Selector
from .candidates import Candidates
from .forward import ForwardSearch, Step, corrected_gradient
from .outcome import Screen, rebate
from .path import ScreenedPath

#: The steps that pass beyond the criterion's best, so that the path has the last word on the doubtful terms.
SPARE = 3
#: The search ends so many steps past the criterion's best.
PATIENCE = 5
#: At a given lambda, so many terms are offered at a time, so many times at most.
OFFERED = 8
MOST_ROUNDS = 100
#: Two columns whose squared correlation is this close to 1 are copies, up to rounding.
COPY_TOLERANCE = 1e-8


class Screening:
    """The choice of the terms that are fitted together."""

    def __init__(self, data: Candidates, options: Options, tick: Tick) -> None:
        self.data = data
        self.options = options
        self.tick = tick
        self.labels = data.terms.labels
        self.weights = data.terms.weights(options.keep, options.penalty_weights)
        self.search = ForwardSearch(data, self.weights, options.hierarchy)
        #: The number of columns to choose among.
        self.candidates = int(data.widths[~self.search.inside].sum())
        forced_columns = len(data.names) - self.candidates
        if options.penalty is None or not self.candidates or forced_columns >= data.sample_size - 1:
            raise MEVSError(
                f"{data.spec.learnt.too_many or 'There are too many terms'}, so they cannot all be kept. Fit with a "
                f"penalty and fewer terms in keep=; refit() then gives the selected terms without it."
            )
        self.cautions: list[str] = []
        self._taken: list[Step] = []
        self._coming = self._steps()

    def _selector(
        self, terms: list[int], kind: type[PenalisedPath], factors: Mapping[str, float] | None = None
    ) -> Selector:
        """The path among those terms. ``factors`` multiply some terms' penalties."""
        weights = {self.labels[term]: float(self.weights[term]) for term in terms}
        for label, factor in (factors or {}).items():
            weights[label] *= factor
        data = self.data.narrowed(weights)
        data.settings = data.settings.without_linear_fallback()
        options = replace(self.options, keep=[], penalty_weights=weights)
        fit = solve(choose_method(data), data, options, self.tick).for_selection(options)
        selector = Selector(fit, data.terms(options.hierarchy), options, self.tick, kind)
        selector.pool = Screen(
            names=self.data.names,
            terms=self.data.terms.of_coefficients,
            positions=self.search.columns_of(sorted(terms)),
            candidates=self.candidates,
            # The list is shared, so that what the screen finds later is in it too.
            cautions=self.cautions,
            learnt=data.spec.learnt,
            refits=kind.refits,
        )
        return selector

    def _steps(self) -> Iterator[Step]:
        """The search's steps, up to n / log n columns."""
        room = self.data.sample_size / np.log(self.data.sample_size)
        for step in self.search.steps():
            self.tick()
            yield step
            room -= step.width
            if room <= 0:
                return

    def _search_to(self, count: int) -> None:
        """Go on until so many steps are taken, or the search ends."""
        missing = max(count - len(self._taken), 0)
        self._taken += islice(self._coming, missing)

    def _price(self, criterion: str) -> float:
        return price(criterion, self.data.sample_size, self.candidates)

    def best_steps(self, criterion: str) -> list[Step]:
        """The steps up to the criterion's best. The search goes on until it is some way past that."""
        per_column = self._price(criterion)
        gains = [0.0]
        while len(gains) <= np.argmax(gains) + PATIENCE:
            count = len(gains)
            self._search_to(count)
            if len(self._taken) < count:
                break
            step = self._taken[count - 1]
            width = self.data.widths[step.terms[-1]]
            cost = per_column * width - rebate(criterion, count) + rebate(criterion, count - 1)
            gains.append(gains[-1] + step.statistic - cost)
        return self._taken[: np.argmax(gains)]

    def by_criterion(self, criterion: str) -> Selector:
        """The path among the terms that the criterion wants, by this search and by a naive one."""
        selector = self.by_search(criterion)
        settings = self.data.settings
        if settings.conventions.searches_naively_too and not settings.ignores_errors and self.data.noise.nnz:
            selector = self._with_naive_terms(selector, criterion)
        self._note_passed_over(selector)
        self._note_twins(selector, selector.estimate(Choice(criterion)).kept)
        return selector

    def _with_naive_terms(self, selector: Selector, criterion: str) -> Selector:
        """A term that the naive search selects is real, or a proxy. The corrected fit has only to tell which."""
        selected = selected_terms(selector, criterion)
        naive = naive_terms(self.data, self.options, criterion, selected)
        union = self._union(selected, naive, criterion)
        if union and set(selected_terms(union, criterion)) - set(selected):
            selector = union
        selector.pool = replace(screen_of(selector), naive=naive)
        return selector

    def _union(self, selected: list[str], naive: list[str], criterion: str) -> Selector | None:
        """The path among both searches' terms. Where that is not whole, the naive search's last terms are left out."""
        extra = [label for label in naive if label not in selected]
        size = max(len(selected), 1)
        full_price = self._price(criterion) - float(rebate(criterion, size) - rebate(criterion, size - 1))
        for count in range(len(extra), 0, -1):
            # AIC's price, and EBIC's addition for a choice among only those terms.
            light_price = min(2 + 2 * float(np.log(count)), full_price)
            terms = [self.labels.index(label) for label in (*selected, *extra[:count])]
            # A term that only the corrected search found may have stood in for one of these, and must pay again.
            unproven = [label for label in selected if label not in naive and self._is_penalised(label)]
            factor = float(np.sqrt(full_price / light_price))
            with suppress(MEVSError):
                union = self._selector(terms, ScreenedPath, dict.fromkeys(unproven, factor))
                if light_price < full_price:
                    is_unproven = np.isin(union.terms.of_coefficients, unproven)
                    surcharges = np.where(is_unproven, full_price - light_price, 0.0)
                    union.pool = replace(screen_of(union), paid={criterion: light_price}, surcharges=surcharges)
                if union.path["converged"].all():
                    return union
        return None

    def _is_penalised(self, label: str) -> bool:
        return bool(self.weights[self.labels.index(label)])

    def by_search(self, criterion: str) -> Selector:
        """The path among the terms of this search alone: those that the criterion wants, and a few spare."""
        wanted = len(self.best_steps(criterion)) + SPARE
        while True:
            selector, passed = self._largest_fit(self._taken[:wanted])
            wants_all = self._keeps_last(selector, passed, criterion)
            if not wants_all or len(passed) < wanted:
                break
            # The path kept even the last spare term, so the search was too cautious.
            wanted += SPARE
            self._search_to(wanted)
        if wants_all and len(selector.terms.labels) < len(self.labels):
            self._note_early_end(passed, criterion)
        return selector

    def _keeps_last(self, selector: Selector, steps: list[Step], criterion: str) -> bool:
        """Whether the criterion keeps the term of the last step, if there is one."""
        kept = selector.estimate(Choice(criterion)).kept
        if not steps:
            return True
        label = self.labels[steps[-1].terms[-1]]
        return bool(kept[selector.terms.of_coefficients.index(label)])

    def _note_early_end(self, passed: list[Step], criterion: str) -> None:
        count = sum(len(step.terms) for step in passed)
        caution = (
            f"{CRITERIA[criterion].title} still wanted more terms when the search ended, with {count}: the data could "
            f"not support a larger corrected fit. Effects may be missing, and those kept may stand in for them."
        )
        if criterion != "ebic":
            caution += ' criterion="ebic" allows for the search.'
        self.cautions.append(caution)

    def _note_passed_over(self, selector: Selector) -> None:
        strong = []
        for term, statistic in self.search.passed_over.items():
            label = self.labels[term]
            is_strong = statistic > self._price("ebic") * self.data.widths[term]
            if is_strong and label not in selector.terms.labels:
                strong.append(label)
        if strong:
            self.cautions.append(
                f"The search had to pass over {listed(strong)}, despite strong evidence of an effect, because the fit "
                f"then had no stable root. The terms kept may be stand-ins. Use keep= to see why: the response may "
                f"be predicted perfectly, or the error be too large."
            )

    def _largest_fit(self, steps: list[Step]) -> tuple[Selector, list[Step]]:
        """The path among as many of those steps as give a whole one, and those steps.

        The model's own method may have no root, or no whole path, where the search's had a root.
        """
        while True:
            try:
                terms = self.search.forced + [term for step in steps for term in step.terms]
                selector = self._selector(terms, ScreenedPath)
                if len(steps) < 2 or selector.path["converged"].all():
                    return selector, steps
            except (NoRootError, InsufficientDataError):
                if len(steps) < 2:
                    raise
            steps = steps[:-1]

    def at_lambda(self, lam: float) -> Selector:
        """The path of a working set, renewed until the terms with the largest scores outside it stay at 0."""
        data = self.data
        search = self.search
        kind = RefittedPath if self.options.relax else PenalisedPath
        scales = self._score_scales()
        kept = list(search.forced)
        offered = [step.terms[-1] for step in islice(search.steps(), 1)]
        for attempt in range(MOST_ROUNDS):
            is_first = attempt == 0
            terms = list(dict.fromkeys(kept + search.with_parents(offered)))
            try:
                selector = self._selector(terms, kind)
                estimate = selector.estimate(Choice(self.options.criterion, lam))
            except MEVSError:
                if is_first:
                    raise
                offered = offered[: len(offered) // 2]
                if offered:
                    continue
                break
            positions = search.columns_of(sorted(terms))
            kept_columns = positions[estimate.kept[: len(positions)]]
            kept = np.unique([*search.forced, *data.term_of_column[kept_columns]]).tolist()
            search.inside = np.isin(np.arange(len(self.labels)), kept)
            gradient = self._gradient(selector, estimate.params, positions)
            best = search.best_terms(gradient**2 / scales, OFFERED)
            all_declined = not is_first and set(offered).isdisjoint(kept)
            if all_declined or not len(best):
                self._note_twins(selector, estimate.kept)
                return selector
            offered = best.tolist()
        raise MEVSError(
            f"lam={lam:g} lets in more terms than can be fitted together: the search failed with {len(kept)} kept. "
            f"Use a larger value, or let the criterion choose."
        )

    def _score_scales(self) -> Array:
        """What each column's squared score is divided by, to rank the columns as the penalty does."""
        signal = self.data.signal
        if self.options.scale == "information":
            return np.where(signal > 0, signal, np.inf)
        return np.where(signal > 0, 1.0, np.inf)

    def _gradient(self, selector: Selector, params: Array, positions: Array) -> Array:
        """Every column's mean score, at the ``params`` of a fit to the columns at those ``positions``."""
        assert isinstance(selector.full, ModelFit)
        system = selector.full.system
        slopes = np.zeros(len(self.data.names))
        slopes[positions] = params[: len(positions)]
        along = float(slopes[positions] @ system.mean(params)[: len(positions)])
        return corrected_gradient(self.data, system.level_residuals(params), slopes, along)

    def _note_twins(self, selector: Selector, kept: Array) -> None:
        """A column that repeats a selected one is passed over, though it has just as good a claim."""
        data = self.data
        positions = selector.pool.positions
        varies = data.variances > 0
        chosen = positions[kept[: len(positions)] & varies[positions]]
        weighted = data.centred(data.columns[chosen]) * data.row_weights
        # The variance of each column that each chosen one explains.
        explained = (data.columns @ weighted.T / data.nobs) ** 2 / data.variances[chosen]
        twins = (explained > (1 - COPY_TOLERANCE) * data.variances[:, None]) & varies[:, None]
        pairs = []
        for twin, k in np.argwhere(twins):
            if twin != chosen[k]:
                pairs.append(f"{data.names[twin]} of {data.names[chosen[k]]}")
        if pairs:
            self.cautions.append(
                f"Some columns are copies of selected ones, so the choice between them is arbitrary: {listed(pairs)}."
            )


def screen_of(selector: Selector) -> Screen:
    assert isinstance(selector.pool, Screen)
    return selector.pool


def selected_terms(selector: Selector, criterion: str) -> list[str]:
    """The labels of the terms that the criterion keeps."""
    kept = selector.estimate(Choice(criterion)).kept
    return list(dict.fromkeys(compress(selector.terms.of_coefficients, kept)))


@np.errstate(all="ignore")
def naive_terms(data: Candidates, options: Options, criterion: str, known: Collection[str] = ()) -> list[str]:
    """The terms that are selected with the errors ignored, in the order that they were found.

    If the search finds only ``known`` terms, which of them its path would keep makes no difference.
    """
    screening = Screening(data.uncorrected(), options, no_progress)
    steps = screening.best_steps(criterion)
    entered = [screening.labels[term] for step in steps for term in step.terms]
    if set(entered) <= set(known):
        return entered
    try:
        selected = selected_terms(screening.by_search(criterion), criterion)
    except MEVSError:
        return []
    in_order = [label for label in entered if label in selected]
    return in_order + [label for label in selected if label not in entered]
