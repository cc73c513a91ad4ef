"""Choosing the terms that are fitted together."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice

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
OFFERED, MOST_ROUNDS = 8, 100


class Screening:
    """The choice of the terms that are fitted together."""

    def __init__(self, data: Candidates, options: Options, tick: Tick) -> None:
        self.data, self.options, self.tick, self.labels = data, options, tick, data.terms.labels
        self.weights = data.terms.weights(options.keep, options.penalty_weights)
        self.search = search = ForwardSearch(data, self.weights, options.hierarchy)
        self.candidates = int(search.widths[~search.inside].sum())
        if options.penalty is None or not self.candidates or len(data.names) - self.candidates >= data.sample_size - 1:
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
        """``factors`` multiply some terms' penalties."""
        own = {self.labels[term]: float(self.weights[term]) for term in terms}
        own |= {label: own[label] * float(factor) for label, factor in (factors or {}).items()}
        data = self.data.narrowed(own)
        data.settings = data.settings.without_linear_fallback()
        options = replace(self.options, keep=[], penalty_weights=own)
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
        """Up to n / log n columns."""
        room = self.data.sample_size / np.log(self.data.sample_size)
        for step in self.search.steps():
            self.tick()
            yield step
            if (room := room - step.width) <= 0:
                return

    def best_steps(self, criterion: str) -> list[Step]:
        """Those up to the criterion's best. The search goes on until it is some way past that."""
        each, gains = price(criterion, self.data.sample_size, self.candidates), [0.0]
        while len(gains) <= np.argmax(gains) + PATIENCE:
            count = len(gains)
            self._taken += islice(self._coming, max(count - len(self._taken), 0))
            if len(self._taken) < count:
                break
            step = self._taken[count - 1]
            cost = each * self.search.widths[step.terms[-1]] - rebate(criterion, count) + rebate(criterion, count - 1)
            gains.append(gains[-1] + step.statistic - cost)
        return self._taken[: np.argmax(gains)]

    def by_criterion(self, criterion: str) -> Selector:
        selector = self.by_own_search(criterion)
        settings = self.data.settings
        if settings.conventions.searches_naively_too and not settings.ignores_errors and self.data.noise.nnz:
            selector = self._with_naive_terms(selector, criterion)
        self._note_passed_over(selector)
        self._note_twins(selector, selector.estimate(Choice(criterion)).kept)
        return selector

    def _with_naive_terms(self, own: Selector, criterion: str) -> Selector:
        """A term that the naive search selects is real, or a proxy. The corrected fit has only to tell which."""
        selected = selected_terms(own, criterion)
        naive = naive_terms(self.data, self.options, criterion, selected)
        union = self._union(selected, naive, criterion)
        adds_a_term = union and not set(selected_terms(union, criterion)) <= set(selected)
        selector = union if union and adds_a_term else own
        selector.pool = replace(screen_of(selector), naive=naive)
        return selector

    def _union(self, selected: list[str], naive: list[str], criterion: str) -> Selector | None:
        """Where the corrected fit of them all has no whole path, the naive search's last terms are left out."""
        extra = [label for label in naive if label not in selected]
        size = max(len(selected), 1)
        full_price = price(criterion, self.data.sample_size, self.candidates)
        full_price -= float(rebate(criterion, size) - rebate(criterion, size - 1))
        for count in range(len(extra), 0, -1):
            # AIC's price, and EBIC's addition for a choice among only those terms.
            light = min(2 + 2 * float(np.log(count)), full_price)
            terms = [self.labels.index(label) for label in (*selected, *extra[:count])]
            # A term that only the corrected search found may have stood in for one of these, and must pay again.
            unproven = [own for own in selected if own not in naive and self.weights[self.labels.index(own)]]
            with suppress(MEVSError):
                union = self._selector(terms, ScreenedPath, dict.fromkeys(unproven, float(np.sqrt(full_price / light))))
                if light < full_price:
                    surcharges = np.isin(union.terms.of_coefficients, unproven) * (full_price - light)
                    union.pool = replace(screen_of(union), paid={criterion: light}, surcharges=surcharges)
                if union.path["converged"].all():
                    return union
        return None

    def by_own_search(self, criterion: str) -> Selector:
        wanted, steps, coming = len(self.best_steps(criterion)) + SPARE, self._taken, self._coming
        while True:
            selector, passed = self._largest_fit(steps[:wanted])
            kept = selector.estimate(Choice(criterion)).kept
            wants_all = not passed or kept[selector.terms.of_coefficients.index(self.labels[passed[-1].terms[-1]])]
            if not wants_all or len(passed) < wanted:
                break
            # The path kept even the last spare term, so the search was too cautious.
            wanted += SPARE
            steps += islice(coming, max(wanted - len(steps), 0))
        if wants_all and len(selector.terms.labels) < len(self.labels):
            advice = "" if criterion == "ebic" else ' criterion="ebic" allows for the search.'
            self.cautions.append(
                f"{CRITERIA[criterion].title} still wanted more terms when the search ended, with "
                f"{sum(len(own.terms) for own in passed)}: the data could not support a larger corrected fit. "
                f"Effects may be missing, and those kept may stand in for them.{advice}"
            )
        return selector

    def _note_passed_over(self, selector: Selector) -> None:
        strong = [
            self.labels[term]
            for term, test in self.search.passed_over.items()
            if test > price("ebic", self.data.sample_size, self.candidates) * self.search.widths[term]
            and self.labels[term] not in selector.terms.labels
        ]
        if strong:
            self.cautions.append(
                f"The search had to pass over {listed(strong)}, despite strong evidence of an effect, because the fit "
                f"then had no stable root. The terms kept may be stand-ins. Use keep= to see why: the response may "
                f"be predicted perfectly, or the error be too large."
            )

    def _largest_fit(self, steps: list[Step]) -> tuple[Selector, list[Step]]:
        """The model's own method may have no root, or no whole path, where the search's had a root."""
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
        """A working set is renewed until the terms with the largest scores outside it stay at 0 when offered."""
        data, search, kept = self.data, self.search, list(self.search.forced)
        scales = np.where(data.signal > 0, data.signal if self.options.scale == "information" else 1.0, np.inf)
        offered = [step.terms[-1] for step in islice(search.steps(), 1)]
        for attempt in range(MOST_ROUNDS):
            terms = list(dict.fromkeys(kept + [own for term in offered for own in search.family_of(term)]))
            try:
                selector = self._selector(terms, RefittedPath if self.options.relax else PenalisedPath)
                estimate = selector.estimate(Choice(self.options.criterion, lam))
            except MEVSError:
                if not attempt:
                    raise
                if offered := offered[: len(offered) // 2]:
                    continue
                break
            positions = search.columns_of(sorted(terms))
            kept = np.unique([*search.forced, *search.owner[positions[estimate.kept[: len(positions)]]]]).tolist()
            search.inside = np.isin(np.arange(len(self.labels)), kept)
            best = search.best_terms(self._gradient(selector, estimate.params, positions) ** 2 / scales, OFFERED)
            if (attempt and not set(offered) & set(kept)) or not len(best):
                self._note_twins(selector, estimate.kept)
                return selector
            offered = best.tolist()
        raise MEVSError(
            f"lam={lam:g} lets in more terms than can be fitted together: the search failed with {len(kept)} kept. "
            f"Use a larger value, or let the criterion choose."
        )

    def _gradient(self, selector: Selector, params: Array, positions: Array) -> Array:
        assert isinstance(selector.full, ModelFit)
        system, slopes = selector.full.system, np.zeros(len(self.data.names))
        slopes[positions] = params[: len(positions)]
        along = float(slopes[positions] @ system.mean(params)[: len(positions)])
        return corrected_gradient(self.data, system.level_residuals(params), slopes, along)

    def _note_twins(self, selector: Selector, kept: Array) -> None:
        """A column that repeats a selected one is passed over, though it has just as good a claim."""
        data, positions = self.data, selector.pool.positions
        chosen = positions[kept[: len(positions)] & (data.variances[positions] > 0)]
        centred = data.centred(data.columns[chosen])
        squares = (data.columns @ (centred * data.row_weights).T / data.nobs) ** 2 / data.variances[chosen]
        twins = (squares > (1 - 1e-8) * data.variances[:, None]) & (data.variances[:, None] > 0)
        pairs = [f"{data.names[j]} of {data.names[chosen[k]]}" for j, k in np.argwhere(twins) if j != chosen[k]]
        if pairs:
            self.cautions.append(
                f"Some columns are copies of selected ones, so the choice between them is arbitrary: {listed(pairs)}."
            )


def screen_of(selector: Selector) -> Screen:
    assert isinstance(selector.pool, Screen)
    return selector.pool


def selected_terms(selector: Selector, criterion: str) -> list[str]:
    kept = selector.estimate(Choice(criterion)).kept
    return list(dict.fromkeys(term for term, own in zip(selector.terms.of_coefficients, kept) if own))


@np.errstate(all="ignore")
def naive_terms(data: Candidates, options: Options, criterion: str, known: Collection[str] = ()) -> list[str]:
    """Those that are selected with the errors ignored, in the order that they were found.

    If the search finds only ``known`` terms, which of them its path would keep makes no difference.
    """
    screening = Screening(data.uncorrected(), options, no_progress)
    found = [screening.labels[term] for step in screening.best_steps(criterion) for term in step.terms]
    if set(found) <= set(known):
        return found
    try:
        selected = selected_terms(screening.by_own_search(criterion), criterion)
    except MEVSError:
        return []
    return sorted(selected, key=lambda label: found.index(label) if label in found else len(found))
