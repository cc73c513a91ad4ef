"""One call of ``fit``: the path, and a record for any point of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.labels import find_label
from ..selection.coordinates import Grouping
from ..selection.covariances import COVARIANCES
from ..selection.criteria import scores
from ..selection.full import FullFit
from ..selection.options import Options
from ..selection.selector import Estimate, Selector, best_row, refit
from .record import INTERCEPTS, Record


@dataclass(frozen=True)
class Choice:
    """Which point of the path to report: ``lam`` if given, else the criterion's; and whether to refit it."""

    criterion: str
    lam: float | None = None
    refit: bool = False

    @classmethod
    def asked_by(cls, options: Options) -> "Choice":
        lam = options.lam
        return cls(options.criterion, float(lam[0]) if lam is not None and len(lam) == 1 else None)


class Run:
    """For equations with one coefficient to a term. ``ModelRun`` adds what a formula brings."""

    method = "equations"

    def __init__(
        self, full: FullFit, names: list[str], terms: list[str], options: Options, tick: Callable[[], None]
    ) -> None:
        self.full, self.names, self.terms, self.options = full, names, terms, options
        self.labels = list(dict.fromkeys(terms))
        weights = self._penalty_weights()
        self.selector = Selector(full, self.grouping(weights) if options.penalty else None, options, tick)

    def penalised_by_default(self, term: str) -> bool:
        return term not in INTERCEPTS

    def never_penalised(self) -> Sequence[str]:
        """Labels that ``keep=`` may name to no effect."""
        return ()

    def _penalty_weights(self) -> Array:
        known = [*self.labels, *self.never_penalised()]
        weights = np.array([float(self.penalised_by_default(term)) for term in known])
        kept = [find_label(term, known, "keep=") for term in self.options.keep]
        for term, weight in self.options.penalty_weights.items():
            index = find_label(term, self.labels, "penalty_weights=")
            if index in kept and weight:
                raise MEVSError(f"{term} is in both keep= and penalty_weights=. Name it in one.")
            weights[index] = weight
        weights[kept] = 0.0
        return weights[: len(self.labels)]

    def grouping(self, weights: Array) -> Grouping:
        terms = np.array(self.terms, dtype=object)
        columns = [np.flatnonzero(terms == label) for label in self.labels]
        return Grouping(columns, weights, np.zeros((len(weights),) * 2, dtype=bool), np.eye(0))

    @cached_property
    def path(self) -> dict[str, Array]:
        return self.selector.table(self.selector.lambdas)

    def chosen(self, choice: Choice) -> Record:
        lam = choice.lam
        if lam is None:
            solver = self.selector.solver
            candidates = sum(map(len, solver.coordinates.columns)) if solver else 0
            lam = float(self.path["lam"][best_row(scores(self.path, choice.criterion, self.full.nobs, candidates))])
        row = self.selector.table([lam])
        if not choice.refit or not row["converged"][0]:
            chosen_by = choice.criterion if choice.lam is None else "lam"
            return self.record(self.selector.estimate(lam), float(row["df"][0]), chosen_by)
        kept = row["kept"][0]
        estimate = self.selector.estimate(0.0) if kept.all() else refit(self.full, kept)
        return self.record(estimate, self.full.df - np.count_nonzero(~kept), "refit")

    def record(self, estimate: Estimate, df: float, chosen_by: str) -> Record:
        options, size, path = self.options, len(self.names), self.path
        coefs = self.full.coefficients(estimate.params)
        cov = COVARIANCES[options.cov_type](self.full, estimate.params, estimate.bread, df)
        cautions = [] if options.cov_type == "nonrobust" else list(self.full.lone_support(self.names))
        if failed := np.count_nonzero(~path["converged"]):
            cautions.append(
                f"{failed} of the path's {len(path['lam'])} points did not converge and could not be chosen, so a "
                f"better model may have been missed. They are marked in results.path."
            )
        variances = np.diag(cov)[:size][estimate.kept[:size]]
        if not (np.isfinite(coefs).all() and np.isfinite(variances).all()):
            raise MEVSError("The standard errors could not be computed at the solution. Use fewer terms.")
        selection = None
        if self.selector.solver:
            selection = {
                "penalty": repr(options.penalty).removesuffix("()"),
                "scale": options.scale,
                "loss": options.loss,
                "terms": [self.labels[term] for term in self.selector.solver.coordinates.terms],
            }
        return Record(
            names=self.names,
            terms=self.terms,
            nobs=self.full.nobs,
            method=self.method,
            selection=selection,
            chosen_by=chosen_by,
            path=path,
            lam=estimate.lam,
            df=df,
            coefs=coefs,
            cov=cov,
            cov_type=options.cov_type,
            kept=estimate.kept[:size],
            shrunk=estimate.shrunk[:size],
            clusters=None if self.full.clusters is None else int(self.full.clusters.max()) + 1,
            cautions=cautions,
        )
