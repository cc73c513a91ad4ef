"""What the full fit says of a selection: every coefficient's estimate, and whether the dropped ones are all 0."""

from dataclasses import replace

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._arrays import Array
from ..exceptions import MEVSError
from ..fitting.model_fit import ModelFit
from ..selection.criteria import CRITERIA
from ..selection.refits import deviance_of_refit
from ..selection.selector import Selector
from ..selection.table import best_row
from ..solving.covariances import COVARIANCES
from .record import JointTest, Record, Unselected

#: The level at which the dropped terms' joint test warns.
LEVEL = 0.01
#: With fewer rows or clusters than this for each coefficient tested, the sandwich's Wald test rejects too often.
ENOUGH_FOR_WALD = 100
#: A p-value above this claims nothing, and is not worth a second test.
SUGGESTIVE = 0.1
#: The criteria to suggest, from the one that asks most of a term.
LENIENT = ("bic", "schwarz", "gcv")


def full_fit_of(selector: Selector, kept: Array, tested: bool = False) -> Unselected:
    """What ``Record.unselected`` holds for those ``kept`` coefficients. ``tested`` adds the test of the others."""
    start, size = selector.full, len(kept)
    fit = start.for_terms(np.ones(size, dtype=bool))
    params, bread = start.carried_to(fit, start.root.params, start.bread)
    covariance = COVARIANCES[selector.options.cov_type](fit, params, bread, fit.df)[:size, :size]
    estimates = fit.coefficients(params)[:size]
    at_means = fit.data.at_means(kept) if isinstance(fit, ModelFit) else np.eye(size)
    variances = (at_means @ covariance * at_means).sum(axis=1)
    found = Unselected(at_means @ estimates, np.sqrt(np.abs(variances)))
    if kept.all() or not tested:
        return found
    return replace(found, test=_joint_test(selector, kept, estimates[~kept], covariance[np.ix_(~kept, ~kept)]))


def _joint_test(selector: Selector, kept: Array, estimates: Array, covariance: Array) -> JointTest:
    """Of the dropped coefficients: the Wald test, or the quasi-deviance's F test if that is needed and less sure.

    The latter does not invert the sandwich, and so holds its level where that is noisy.
    """
    full, count = selector.full, len(estimates)
    independent = full.sampling.count
    chi2 = _wald(estimates, covariance) if count < independent else np.nan
    wald = JointTest(chi2, count, float(stats.chi2.sf(chi2, count)))
    is_noisy = independent < ENOUGH_FOR_WALD * count
    if wald.pvalue > (SUGGESTIVE if is_noisy else LEVEL):
        return wald
    resid_df = max(full.sampling.residual_df(full.df), 1)
    assert selector.penalised
    try:
        ratio = deviance_of_refit(selector.penalised, kept) / count
    except MEVSError:
        return wald
    pvalue = float(stats.f.sf(ratio, count, resid_df))
    # However many the rows, a rare level's sandwich is too small.
    confirmed = pvalue <= wald.pvalue or (pvalue < LEVEL and not is_noisy and np.isfinite(chi2))
    return wald if confirmed else JointTest(ratio, count, pvalue, resid_df)


def _wald(estimates: Array, covariance: Array) -> float:
    """NaN if the covariance is singular, as when a level is seen once."""
    unit = np.sqrt(np.abs(np.diag(covariance))) + 1e-300
    sizes, directions = np.linalg.eigh(covariance / unit / unit[:, None])
    return float(np.sum((estimates / unit @ directions) ** 2 / sizes)) if sizes[0] > 1e-13 else np.nan


def dropped_test(test: JointTest) -> ContrastResults:
    statistic, df = test.statistic, test.df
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
    """If the terms that the criterion dropped are jointly significant."""
    if not (record.unselected and record.unselected.test) or not (pvalue := record.unselected.test.pvalue) < LEVEL:
        return []
    title, size = CRITERIA[criterion].title, record.sample_size
    least = np.sqrt(record.pool.price(criterion, size))
    counts = {name: len(record.term_labels(kept_by(record, name))) for name in LENIENT}
    more = next((name for name in LENIENT if counts[name] > len(record.term_labels(record.kept))), None)
    call = "fit(penalty=None) keeps them all"
    if more:
        call = f'select("{more}") keeps {counts[more]} of the {len(record.term_labels(record.kept | True))} terms'
    return [
        f"The dropped terms are jointly significant (p = {pvalue:.2g}), so some probably have effects. {title} keeps "
        f"a term only if its |z| is above about {least:.1f} at n = {size:.0f}. {call}, and all_terms() gives an "
        f"interval for every term."
    ]
