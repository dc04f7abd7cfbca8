import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import survform as sf
from survform.plotting.nomogram import rulers_of
from tests.support import close

Y = "Surv(time, status) ~ "


def marks(fit, times, **options):
    """Each ruler's places by label. The stretches of a ruler that turns are taken together."""
    rulers = {}
    title = ""
    for ruler in rulers_of(fit, times, **options):
        title = ruler.title or title
        rulers.setdefault(title, {}).update(zip(ruler.labels, ruler.places, strict=True))
    return rulers


def read_by_hand(rulers, readings, ruler, chance):
    """The total points of the `readings`, and those at which a ruler shows a `chance`."""
    total = 100 * sum(rulers[title][label] for title, label in readings.items())
    return total, rulers[ruler][chance] * float(list(rulers["Total points"])[-1])


@pytest.mark.parametrize("verb", ["coxph", "survreg", "aftreg"])
def test_reading_the_rulers_gives_the_prediction(veteran, verb):
    fit = getattr(sf, verb)(Y + "ns(age, 3) + karno * celltype + factor(prior)", veteran)
    row = pd.DataFrame({"age": [50], "celltype": "adeno", "prior": 10})
    # The score at which this patient's survival falls through a half
    low = 10.0
    high = 99.0
    for _ in range(20):
        karno = (low + high) / 2
        above = fit.predict(row.assign(karno=karno), "survival", times=[50]).iloc[0, 0] > 0.5
        low, high = (low, karno) if above else (karno, high)
    karno = round(karno, 3)
    rulers = marks(fit, 50, at={"karno": [20, karno, 90]})
    readings = {"age": "50", "karno (celltype = adeno)": f"{karno:g}", "prior": "10"}
    close(*read_by_hand(rulers, readings, "Survival to 50", "0.5"), atol=0.1)


def test_points_are_in_proportion_to_the_linear_predictor(lung):
    fit = sf.coxph(Y + "age * ph.karno + sex + I(wt.loss / meal.cal)", lung)
    rulers = marks(fit, None, at={"age": [50, 70], "ph.karno": [60, 90]})
    rows = pd.DataFrame({"age": [50, 70, 70], "ph.karno": [90, 90, 60], "sex": [1, 2, 1]})
    lp = fit.predict(rows.assign(**{"wt.loss": 5, "meal.cal": 900})).to_numpy()
    points = [
        rulers[f"age (ph.karno = {k})"][str(age)] + rulers["sex"][str(sex)]
        for age, k, sex in rows.to_numpy()
    ]
    scale = np.diff(points) / np.diff(lp)
    assert scale[0] > 0 and any("wt.loss" in title for title in rulers)
    close(scale[0], scale[1])


def test_strata_and_incidence_have_their_own_rulers(veteran):
    fit = sf.coxph(Y + "karno + strata(trt)", veteran)
    ax = fit.plot_nomogram(90, labels={"karno": "Karnofsky", 90: "Alive"})
    assert {"Karnofsky", "Alive (trt=1)", "Alive (trt=2)"} <= {t.get_text() for t in ax.texts}
    pyplot.close("all")
    rulers = marks(sf.crr("Surv(t2, cause) ~ z1 + z8", sf.datasets.load("bmt")), 365)
    assert rulers["Incidence by 365"]["0.4"] > rulers["Incidence by 365"]["0.2"]


@pytest.mark.parametrize("right", ["tvc(karno, df=2)", "karno + offset(age / 100)", "1"])
def test_a_nomogram_needs_one_linear_predictor(veteran, right):
    with pytest.raises(sf.OptionError, match="one linear predictor"):
        sf.coxph(Y + right, veteran).plot_nomogram(90)


def test_a_nomogram_refuses_a_time_past_the_follow_up(veteran):
    with pytest.raises(sf.DataError, match="past the follow-up"):
        sf.coxph(Y + "karno", veteran).plot_nomogram(5000)
