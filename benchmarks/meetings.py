"""Bias and coverage where two features of a model meet, and how often the checks of an error warn (simulated)."""

import warnings
from functools import partial

import numpy as np
import simulated_meetings as cases
from common import arguments, covers, publish, replicate

import mevs_formula as mf

#: The case, and its number of rows.
MEETINGS = {
    "A biased reading, with a curve for each group": (cases.curves_by_group, 2000),
    "A biased reading, with a wiggly curve": (cases.wiggly_curve, 2000),
    "A reading biased by stratum, in Cox": (cases.biased_by_stratum, 2000),
    "A biased reading, an exposure and a blank response": (cases.exposure_and_a_blank, 2000),
    "A biased reading validated in chosen rows, in Cox": (cases.chosen_rows_in_cox, 2000),
    "The same, Gaussian, beside another error": (cases.chosen_rows_beside_another_error, 2000),
    "Row SDs that differ by site, with a curved count": (cases.sds_by_site, 2000),
    "Each subject's readings again, with a blank response": (cases.visits_with_no_response, 4000),
    "A later visit with a blank response": (cases.later_visits_with_no_response, 4000),
    "200 fixed effects of 2 rows": (cases.fixed_effects, 400),
    "80 fixed effects of 5 rows": (partial(cases.fixed_effects, size=5), 400),
}
UNEVEN, LOADINGS, FOLLOWING = "with its level", "in one unit", "follow the readings"
#: The case, its number of rows, and words of the warning that is counted.
ALARMS = {
    "Proportional error, logistic": (partial(cases.replicates, proportional=True), 2000, UNEVEN),
    "Proportional error, few rows": (partial(cases.replicates, proportional=True), 200, UNEVEN),
    "Proportional error, Cox": (partial(cases.replicates, proportional=True, survival=True), 2000, UNEVEN),
    "Loadings 1, 2.2 and 1.8": (cases.indicators, 75, LOADINGS),
    "The same, with skewed X and more error": (partial(cases.replicates, loadings=(1, 2.2, 1.8)), 75, LOADINGS),
    "Loadings 1 and 1.5": (partial(cases.replicates, loadings=(1, 1.5)), 2000, LOADINGS),
    "SDs looked up from the readings": (cases.scores, 2000, FOLLOWING),
    "SDs looked up, few rows": (cases.scores, 200, FOLLOWING),
    "Textbook: two replicates": (cases.replicates, 2000, None),
    "Textbook: two replicates, few rows": (cases.replicates, 200, None),
    "Textbook: three replicates": (partial(cases.replicates, loadings=(1, 1, 1)), 75, None),
    "Textbook: three replicates of unequal precision": (partial(cases.indicators, loadings=(1, 1, 1)), 75, None),
    "Textbook: SDs that follow the true values": (partial(cases.scores, from_readings=False), 2000, None),
    "Textbook: the same, few rows": (partial(cases.scores, from_readings=False), 200, None),
}


def one_fit(design, n, seed):
    case = design(n, np.random.default_rng([23, seed]))
    results, term = case.fit(), case.term
    estimates = results.naive_params[term], results.params[term], results.bse[term]
    return case.truth, *estimates, covers(results, term, case.truth)


def warns(design, n, words, seed):
    case = design(n, np.random.default_rng([24, seed]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mf.mevs(case.formula, case.data, **case.options)
    said = " ".join(str(own.message) for own in caught)
    return any(own in said for own in ([words] if words else [UNEVEN, LOADINGS, FOLLOWING]))


def main(count, write):
    rows = []
    for name, (design, n) in MEETINGS.items():
        outcomes, failed = replicate(partial(one_fit, design, n), count, name)
        truth, naive, estimate, se, covered = np.transpose(outcomes)
        sizes = [f"{value:.3f}" for value in (naive.mean(), estimate.mean(), estimate.std(ddof=1), se.mean())]
        bias = (estimate - truth).mean() / se.mean()
        rows.append([name, n, truth[0], *sizes, f"{bias:+.2f}", f"{covered.mean():.1%}", failed])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Design", "n", "Truth", "Naive", "Ours", "SD", "Mean SE", "Bias / SE", "Coverage", "Failed"]
    publish("meetings", header, rows, write)
    rows = []
    for name, (design, n, words) in ALARMS.items():
        outcomes, failed = replicate(partial(warns, design, n, words), count, name)
        rows.append([name, n, f"{np.mean(outcomes):.1%}", failed])
    publish("alarms", ["Design", "n", "Warned", "Failed"], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(10 if given.quick else 500, given.write)
