"""``save FOLDER`` under one set of library versions, then ``load FOLDER`` under another."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import mevs_formula as mf

DATA = pd.read_csv(Path(__file__).parent / "fixtures" / "r_data.csv").astype({"g": "category"})
DATA = DATA.set_axis(pd.date_range("2020-01-01", periods=len(DATA))).assign(date=lambda d: d.index)
law, knots = stats.logistic(scale=0.1), np.array([35.0, 50.0])
MODELS = {
    "probit": ("case ~ me(x, dist=law) + g + ns(age, knots=knots)", sm.families.Binomial(sm.families.links.Probit())),
    "bases": (
        "y ~ me(x, sd=.2) + bs(age, df=4) + poly(t, 2) + cr(s, df=3) + s(body.mass) + as.numeric(date)",
        "gaussian",
    ),
    "power": ("y ~ x + scale(cbind(t, age))", sm.families.Tweedie(sm.families.links.Power(0.5), var_power=1.5)),
}


def numbers(results):
    return np.concatenate([results.params, results.predict(DATA), results.select("gcv").refit().params])


if __name__ == "__main__":
    action, folder = sys.argv[1], Path(sys.argv[2])
    folder.mkdir(exist_ok=True)
    for name, (formula, family) in MODELS.items():
        if action == "save":
            results = mf.mevs(formula, DATA, family, working_density=stats.t(5)).fit(criterion="aic", lam=[0, 1e-3])
            results.save(folder / name)
            np.savetxt(folder / f"{name}.txt", numbers(results))
        else:
            found = numbers(mf.MEVSResults.load(folder / name))
            np.testing.assert_allclose(found, np.loadtxt(folder / f"{name}.txt"), rtol=1e-5, atol=1e-7)
    print(f"{action}: {', '.join(MODELS)}")
