"""The validated rows' score at their true values, augmented by every row's naive score. See ``fitting/raking.py``."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..design import checks
from ..design.data import ModelData
from ..design.validated import at_stand_ins, at_true_values
from ..exceptions import InsufficientDataError, MEVSError, NoRootError
from ..fitting.assemble import roughness_of
from ..fitting.error_free import FINAL_SMOOTHNESS, scale_of, solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.raking import Raking
from ..measurement.learning.chances import Chances
from ..offers import Offer
from ..scores.system import System
from ..smoothing.smoothness import choose_smoothness
from ..solving.root import Root, find_root
from .method import Method, Problem

#: Fewer validated units than this beyond two for each parameter leave too little from which to estimate a variance.
SPARE_UNITS = 5
#: Intervals fall short with fewer validated units than the first, or than the second for each coefficient.
FEW_UNITS = 50
FEW_FOR_A_COEFFICIENT = 10
#: The same for the validated rows' events, or those of the rarer of two outcomes.
FEW_EVENTS = 20
#: With over this share of the rows unreached there is a warning, and with over the second a refusal.
NOTABLY_UNREACHED = 0.05
UNREACHED = 0.15


class AugmentedFit(ModelFit):
    """A fit to the ``exact`` data, which are the validated rows under the weights of the ``raking``."""

    def __init__(
        self, problem: Problem, root: Root[System], exact: ModelData, raking: Raking, inflation: float
    ) -> None:
        """``inflation`` is how many times the splines' equations vary more than if every row were validated."""
        super().__init__(problem.data, root, problem.method)
        self.exact = exact
        self.raking = raking
        self.inflation = inflation

    def contributions(self, params: Array) -> Array:
        rows = self.raking.contributions(self.system.rows(params))
        return rows - rows.mean(axis=0)

    def beside_parameters(self, rows: Array, rates: Array) -> tuple[Array, Array]:
        return super().beside_parameters(self.raking.contributions(rows), rates)

    def prior_variance(self, params: Array) -> Array:
        if not self.ridge.any():
            return self.ridge
        scale = self.inflation * scale_of(self.exact, self.system, params, self.df)
        return scale * self.system.clustering * self.ridge

    def dispersion(self, params: Array, coefs: Array, df: float) -> float:
        ordinary = ModelFit(self.exact, self.root, replace(self.method, corrects=False))  # type: ignore[arg-type]
        return ordinary.dispersion(params, coefs, df / self.raking.rows.mean())

    def lone_support(self, names: list[str]) -> list[str]:
        rows = self.raking.rows
        columns = self.exact.observed_design.matrices[0][:, rows]
        return checks.lone_support(columns, self.data.linear_names, self.sampling.among(rows))


def _chances(data: ModelData) -> Chances:
    chances = data.declared.chances
    assert chances is not None
    return chances


def _labels(data: ModelData) -> str:
    return " and ".join(error.label for error in data.declared.known_in_rows)


def _validated_units(data: ModelData) -> str:
    """How many there are, in words."""
    chances = _chances(data)
    noun = "clusters" if chances.by_cluster else "rows"
    return f"{chances.count} validated {noun} of {_labels(data)}"


def _check(data: ModelData) -> None:
    if any(curve.is_kernel for curve in data.curves):
        raise MEVSError(
            f"A kernel smooth cannot be fitted beside {_labels(data)}, whose correction weights the validated rows. "
            f'Use the spline, by dropping bs="kernel".'
        )
    if data.errors.correlated:
        raise MEVSError(
            f"Nothing is assumed of the errors in {_labels(data)}, so their correlation is not used. Drop error_corr=."
        )
    share = _chances(data).unreached
    if share > UNREACHED:
        raise MEVSError(
            f"{share:.0%} of the rows had next to no chance of being among the {_validated_units(data)}, and nothing "
            f"is assumed of the error in such rows. Validate some rows of every kind, as by adding a random subsample."
        )


def _require_enough_rows(data: ModelData, exact: ModelData) -> None:
    """Refuse terms that the validated rows cannot estimate."""
    rows = _chances(data).rows
    fewest = 2 * data.size + SPARE_UNITS
    if _chances(data).count < fewest:
        counts = ""
        if data.case_weights is not None:
            counts = " If weights= are counts, repeat each row that many times instead."
        raise InsufficientDataError(
            f"The {_validated_units(data)} are too few for {data.size} parameters, which need {fewest}. Use fewer "
            f"terms, or validate more.{counts}"
        )
    try:
        checks.refuse_collinear([exact.observed_design.matrices[0][:, rows]], data.linear_names)
    except MEVSError as error:
        raise InsufficientDataError(f"In the {_validated_units(data)}: {error}") from None


def _solve_validated(data: ModelData, exact: ModelData) -> Root[System]:
    """The root in the validated rows. Any splines' smoothness is only a start."""
    try:
        root = solve_error_free(exact, exact.observed_design, final=False)
        return find_root(root.equations, root.params)
    except NoRootError:
        raise NoRootError(
            f"No root was found in the {_validated_units(data)}. Use fewer terms or another family, or validate more."
        ) from None
    except MEVSError as error:
        raise type(error)(f"In the {_validated_units(data)}: {error}") from None


def _smoothed(exact: ModelData, root: Root[System], raking: Raking) -> tuple[Root[System], float]:
    """The root with the splines smoothed against the variance that validating only some rows leaves, and its ratio."""
    roughness = roughness_of(exact, len(root.params))
    if roughness is None:
        return root, 1.0
    penalised = roughness.penalties.any(axis=0)
    rows = root.equations.rows(root.params)[:, penalised]
    stands_for = (raking.raked / raking.weights)[raking.rows, None]
    if_all_validated = np.sum(rows[raking.rows] ** 2 / stands_for, axis=0)
    ratios = np.sum(raking.contributions(rows) ** 2, axis=0) / (if_all_validated + 1e-300)
    inflation = max(float(np.median(ratios)), 1.0)

    def scale(params: Array, edf: float) -> float:
        return inflation * scale_of(exact, root.equations, params, edf)

    return choose_smoothness(root, roughness, scale, exact.sample.sampling, FINAL_SMOOTHNESS, find_root), inflation


def _fewest_events(exact: ModelData, rows: Array) -> float:
    """The validated rows' events, or those of the rarer of two outcomes; infinite if the response has neither."""
    response = exact.response
    if response.is_binary:
        return min(response.y[rows].sum(), (1 - response.y[rows]).sum())
    if response.IS_FOLLOW_UP:
        return response.counted[rows].sum()
    return np.inf


def _cautions(fit: AugmentedFit) -> list[str]:
    data = fit.data
    chances = _chances(data)
    cautions = []
    events = _fewest_events(fit.exact, chances.rows)
    shortfall = "The estimates may be biased and the intervals too short. Use fewer terms, or validate more."
    if chances.count < max(FEW_UNITS, FEW_FOR_A_COEFFICIENT * fit.df):
        cautions.append(f"The {_validated_units(data)} are few for this model. {shortfall}")
    elif events < FEW_EVENTS:
        cautions.append(f"The {_validated_units(data)} have only {events:.0f} of one outcome. {shortfall}")
    share = chances.unreached
    if share > NOTABLY_UNREACHED:
        cautions.append(
            f"{share:.0%} of the rows had next to no chance of being among the {_validated_units(data)}. The "
            f"correction extrapolates to them, and may be biased. Validate some rows of every kind."
        )
    return cautions


def _notes(data: ModelData) -> list[str]:
    notes = [
        "The chance of being validated is fitted to the response, the readings and the covariates, and must not "
        "depend on anything else that bears on the true values. The SEs allow for that fit and the naive one."
    ]
    if _chances(data).by_cluster:
        notes.append("Clusters were validated whole, so their chances are fitted to their means and largest response.")
    in_any = np.any([error.pairs.known for error in data.declared.known_in_rows], axis=0)
    partial = np.count_nonzero(in_any & ~_chances(data).rows)
    if partial:
        notes.append(f"{partial} rows have only some of their true values, and count as not validated.")
    return notes


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    data = problem.data
    chances = _chances(data)
    _require_enough_rows(data, at_true_values(data, chances.standing_for_all(data.row_weights)))
    stand_ins = at_stand_ins(data)
    naive = solve_error_free(stand_ins, stand_ins.observed_design, final=True, with_alpha=False)
    raking = Raking(chances, data.row_weights, naive)
    exact = at_true_values(data, raking.raked)
    root, inflation = _smoothed(exact, _solve_validated(data, exact), raking)
    fit = AugmentedFit(problem, root, exact, raking, inflation)
    fit.cautions += _cautions(fit)
    fit.notes += _notes(data)
    return fit


def _has_only_validated_errors(data: ModelData) -> bool:
    return all(Offer.VALIDATED_ROWS in error.offers for error in data.declared.nonzero.every)


METHOD = Method(
    name="augmented",
    title="augmented score of the validated rows",
    assumes="validation at random or by what is observed",
    solve=_solve,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset({Offer.VALIDATED_ROWS}),
    check=_check,
    is_default=_has_only_validated_errors,
)
