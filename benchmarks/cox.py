"""Cox models: bias, coverage, selection and the survival curve (simulated)."""

from functools import partial
from itertools import product

import numpy as np
from common import arguments, covers, publish, replicate
from simulated_survival import BASELINE, SLOPE, cohort

import mevs_formula as mf

#: Survival to this time is estimated at x = 1 and z = 0.
TIME = 2.0


def one_fit(reliability, skewed, periods, n, seed):
    data = cohort(n, seed, reliability, skewed, periods)
    formula = f"Surv(time, event) ~ me(w, var={1 / reliability - 1}) + z"
    results, naive = (mf.mevs(formula, data, method=m).fit(None) for m in ("auto", "naive"))
    kept = ["proxy" in mf.mevs(formula + " + proxy", data, method=m).fit().selected for m in ("auto", "naive")]
    curves = [own.survival({"w": [1.0], "z": [0.0]}, TIME).iloc[0, 0] for own in (results, naive)]
    estimates = naive.params["me(w)"], results.params["me(w)"], results.bse["me(w)"]
    return *estimates, covers(results, "me(w)", SLOPE), *kept, *curves


def main(count, write):
    rows, truth = [], np.exp(-BASELINE * TIME * np.exp(SLOPE))
    for scenario in [*product((0.8, 0.6), (False, True), (None, 8), [1000]), (0.6, False, None, 200)]:
        outcomes, failed = replicate(partial(one_fit, *scenario), count, str(scenario))
        table = np.array(outcomes, dtype=float)
        naive, slope, se, covered, kept, naive_kept, curve, naive_curve = table.mean(axis=0)
        reliability, skewed, periods, n = scenario
        rows.append([reliability, "skewed" if skewed else "normal", periods or "all", n])
        rows[-1] += [f"{value:.3f}" for value in (naive, slope, table[:, 1].std(), se)]
        rows[-1] += [f"{covered:.1%}", f"{kept:.1%} / {naive_kept:.1%}"]
        rows[-1] += [f"{curve - truth:+.3f} / {naive_curve - truth:+.3f}", failed]
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Reliability", "X", "Distinct times", "n", "Naive", "Ours", "SD", "Mean SE", "Coverage"]
    publish("cox", [*header, "Proxy kept: ours / naive", "Bias of survival: ours / naive", "Failed"], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(10 if given.quick else 500, given.write)
