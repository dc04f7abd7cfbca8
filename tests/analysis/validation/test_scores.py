import numpy as np
import pytest
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import survform as sf
from survform.sklearn import SurvivalEstimator
from tests.support import close, frozen

Y = "Surv(time, status) ~ "


@pytest.mark.parametrize("case", ["plain", "weighted", "uno", "new"])
def test_the_concordance_and_its_standard_error_match_r(veteran, heart, lung, case):
    calls = {
        "plain": lambda: sf.concordance(Y + "karno + strata(trt)", veteran),
        "weighted": lambda: sf.concordance(
            "Surv(start, stop, event) ~ age + cluster(id)",
            heart,
            weights="1 + id %% 3",
            reverse=True,
        ),
        "uno": lambda: sf.concordance(Y + "age", lung, method="uno", tau=700),
        "new": lambda: sf.concordance(sf.coxph(Y + "age + sex", lung[:120]), lung[120:]),
    }
    result = calls[case]()
    close([result.estimate, result.std_err], frozen("workflow")["concordance"][case])


@pytest.mark.parametrize("fitter", [sf.coxph, sf.survreg])
def test_a_fit_knows_its_direction(lung, fitter):
    plain = sf.concordance(Y + "ph.karno", lung).estimate
    close(sf.concordance(fitter(Y + "ph.karno", lung)).estimate, plain)


def test_brier_without_censoring_is_the_mean_squared_error(veteran):
    fit = sf.coxph(Y + "karno", veteran)
    new = veteran[veteran.status == 1]
    alive = new.time.to_numpy()[:, None] > [30, 100]
    error = (alive - fit.predict(new, "survival", times=[30, 100])) ** 2
    scores = sf.brier(fit, [30, 100], new)
    close(scores["brier"], error.mean())
    close(scores["null"], alive.var(axis=0))


def test_brier_weights_reproduce_kaplan_meier(lung):
    survival = sf.survfit(Y + "1", lung).at([105, 444])["survival"]
    close(sf.brier(sf.coxph(Y + "age", lung), [105, 444])["null"], survival * (1 - survival))


def test_scores_say_what_they_leave_out(lung):
    fit = sf.coxph(Y + "wt.loss", lung)
    with pytest.warns(sf.SurvformWarning, match="14 new row"):
        close(sf.brier(fit, 200, lung), sf.brier(fit, 200))
    with pytest.raises(sf.DataError, match="5000"):
        sf.brier(fit, 5000)


def test_cross_validation_equals_fitting_each_fold(veteran):
    x = veteran[["karno", "age"]]
    y = veteran[["time", "status"]]
    folds = KFold(3)
    want = [
        sf.concordance(sf.coxph(Y + "karno + age", veteran.iloc[a]), veteran.iloc[b]).estimate
        for a, b in folds.split(x)
    ]
    close(
        cross_val_score(make_pipeline(StandardScaler(), SurvivalEstimator()), x, y, cv=folds), want
    )
    records = np.rec.fromarrays([y.status == 1, y.time])
    close(cross_val_score(SurvivalEstimator("karno + age"), veteran, records, cv=folds), want)
