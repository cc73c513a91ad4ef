"""What the full fit says of a selection: every coefficient's estimate, and whether the dropped ones are all 0."""

from dataclasses import replace

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._arrays import Array
from ..exceptions import MEVSError
from ..fitting.model_fit import ModelFit
from ..sampling.reference import Reference, adjusted_wald, rubins_rules
from ..selection.criteria import CRITERIA
from ..selection.refits import deviance_of_refit
from ..selection.selector import Selector
from ..selection.table import best_row
from ..solving.covariances import COVARIANCES
from ..solving.full_fit import FullFit
from .intervals import coefficient_ses
from .record import JointTest, Record, Unselected

#: The level at which the dropped terms' joint test warns.
LEVEL = 0.01
#: With fewer rows or clusters than this for each coefficient tested, the sandwich's Wald test rejects too often.
ENOUGH_FOR_WALD = 100
#: A p-value above this claims nothing, and is not worth a second test.
SUGGESTIVE = 0.1
#: A correlation matrix with an eigenvalue below this is singular, but for rounding.
SINGULAR = 1e-13
#: The criteria to suggest, from the one that asks most of a term.
LENIENT = ("bic", "schwarz", "gcv")


def full_fit_of(selector: Selector, kept: Array, tested: bool = False) -> Unselected:
    """What ``Record.unselected`` holds for those ``kept`` coefficients. ``tested`` adds the test of the others."""
    full = selector.full
    each = [_estimates_of_all(fit, kept, selector.options.cov_type) for fit in full.imputations]
    estimates, covariances, at_means = map(np.array, zip(*each))
    estimates, covariance, between = rubins_rules(estimates, covariances)
    at_means = at_means.mean(axis=0)
    reference = full.reference(full.df, between)

    variances = (at_means @ covariance * at_means).sum(axis=1)
    unselected = Unselected(at_means @ estimates, np.sqrt(np.abs(variances)), dfs=reference.df(at_means, covariance))
    if kept.all() or not tested:
        return unselected
    dropped = ~kept
    wald = _wald_test(full, estimates[dropped], covariance[np.ix_(dropped, dropped)], reference.among(dropped))
    return replace(unselected, test=_joint_test(selector, kept, wald))


def _estimates_of_all(start: FullFit, kept: Array, cov_type: str) -> tuple[Array, Array, Array]:
    """One data set's estimates, their covariance, and the matrix that gives them the meaning of the ``kept`` ones."""
    size = len(kept)
    fit = start.for_terms(np.ones(size, dtype=bool))
    params, bread = start.carried_to(fit, start.root.params, start.bread)
    covariance = COVARIANCES[cov_type](fit, params, bread, fit.df)[:size, :size]
    at_means = fit.data.at_means(kept) if isinstance(fit, ModelFit) else np.eye(size)
    return fit.coefficients(params)[:size], covariance, at_means


def _wald_test(full: FullFit, estimates: Array, covariance: Array, reference: Reference) -> JointTest:
    count = len(estimates)
    chi2 = np.nan
    if count <= full.sampling.meat_rank:
        chi2 = _wald(estimates, covariance)
    if not reference.is_t or np.isnan(chi2):
        return JointTest(chi2, count, float(stats.chi2.sf(chi2, count)))
    ratio, resid_df = adjusted_wald(chi2, count, reference.joint_df(np.eye(count), covariance))
    return JointTest(ratio, count, float(stats.f.sf(ratio, count, resid_df)), resid_df)


def _joint_test(selector: Selector, kept: Array, wald: JointTest) -> JointTest:
    """The test of the dropped coefficients: Wald's, or the quasi-deviance's F test if that is needed and less sure.

    The latter does not invert the sandwich, and so holds its level where that is noisy.
    """
    full = selector.full
    count = wald.df
    is_noisy = full.sampling.meat_rank + 1 < ENOUGH_FOR_WALD * count
    worth_checking = SUGGESTIVE if is_noisy else LEVEL
    if wald.pvalue > worth_checking:
        return wald

    resid_df = max(full.sampling.residual_df(full.df), 1)
    assert selector.penalised
    try:
        ratio = deviance_of_refit(selector.penalised, kept) / count
    except MEVSError:
        return wald
    pvalue = float(stats.f.sf(ratio, count, resid_df))
    # However many the rows, a rare level's sandwich is too small.
    both_reject = pvalue < LEVEL and np.isfinite(wald.statistic)
    if pvalue <= wald.pvalue or (both_reject and not is_noisy):
        return wald
    return JointTest(ratio, count, pvalue, resid_df)


def _wald(estimates: Array, covariance: Array) -> float:
    """The Wald statistic; NaN if the covariance is singular, as when a level is seen once."""
    se = coefficient_ses(covariance) + 1e-300
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / se / se[:, None])
    if eigenvalues[0] > SINGULAR:
        components = estimates / se @ eigenvectors
        return float(np.sum(components**2 / eigenvalues))
    return np.nan


def dropped_test(test: JointTest) -> ContrastResults:
    """The ``test`` as statsmodels gives one."""
    statistic = test.statistic
    df = test.df
    if np.isnan(statistic):
        raise MEVSError(
            f"The {df} dropped coefficients cannot be tested together: the clusters are too few, or some level is too "
            f"rare, to give them a covariance. See all_terms(), or test fewer with fit(penalty=None).wald_test()."
        )
    if test.resid_df is not None:
        return ContrastResults(F=statistic, df_denom=test.resid_df, df_num=df)
    return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", dist_args=(df,))


def kept_by(record: Record, criterion: str) -> Array:
    """Which coefficients that criterion keeps."""
    return record.path["kept"][best_row(record.scores(criterion))]


def dropped_caution(record: Record, criterion: str) -> list[str]:
    """A caution if the terms that the criterion dropped are jointly significant."""
    if record.unselected is None or record.unselected.test is None:
        return []
    pvalue = record.unselected.test.pvalue
    if np.isnan(pvalue) or pvalue >= LEVEL:
        return []
    title = CRITERIA[criterion].title
    size = record.sample_size
    least = np.sqrt(record.pool.price(criterion, size))
    call = _way_to_keep_more(record)
    return [
        f"The dropped terms are jointly significant (p = {pvalue:.2g}), so some probably have effects. {title} keeps "
        f"a term only if its |z| is above about {least:.1f} at n = {size:.0f}. {call}, and all_terms() gives an "
        f"interval for every term."
    ]


def _way_to_keep_more(record: Record) -> str:
    selected = len(record.term_labels(record.kept))
    total = len(record.term_labels(np.ones_like(record.kept)))
    for name in LENIENT:
        count = len(record.term_labels(kept_by(record, name)))
        if count > selected:
            roughly = "" if record.is_resolved(name) else "about "
            return f'select("{name}") keeps {roughly}{count} of the {total} terms'
    return "fit(penalty=None) keeps them all"
