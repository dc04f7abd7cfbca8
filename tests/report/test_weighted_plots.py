"""Under weights that are not counts, a plot's table shows people and its p-value is survdiff's."""

import numpy as np
import pytest

import survform as sf
from survform.report.table import pvalue_text
from tests.support import close

LUNG = sf.datasets.load("lung").dropna(subset="inst")
LUNG = LUNG.assign(
    w=LUNG.age / 7,
    dead=LUNG.status == LUNG.status.max(),
    entry=LUNG.time * (LUNG.age % 3) / 9,
    low=LUNG.time // 100 * 100,
)
LUNG = LUNG.assign(cause=LUNG.dead * (1 + LUNG.age % 2), high=(LUNG.low + 100).where(LUNG.dead))
RIGHT = "Surv(time, dead) ~ sex"
INTERVALS = "Surv(low, high, type='interval2') ~ sex"
TIMES = [0, 200, 500]
SURVEY = sf.Survey("w", psu="inst")


def table(curves, what):
    """The numbers under the plot."""
    ax = curves.plot(at_risk=TIMES, table=[what], ci=False)
    strips = [child for child in [*ax.child_axes, *ax.figure.axes] if child.get_title("left")]
    return [float(text.get_text().replace(",", "")) for text in strips[0].texts]


@pytest.mark.parametrize(
    "make",
    [
        lambda **weights: sf.survfit(RIGHT, LUNG, **weights),
        lambda **weights: sf.survfit("Surv(entry, time, dead) ~ sex", LUNG, **weights),
        lambda **weights: sf.cuminc("Surv(time, cause) ~ sex", LUNG, **weights),
        lambda **weights: sf.survfit("Surv(time, factor(cause)) ~ sex", LUNG, **weights),
        lambda **weights: sf.coxph(RIGHT, LUNG, **weights).adjusted_curves("sex"),
        lambda **weights: sf.coxph(RIGHT, LUNG, **weights).survfit(LUNG[:1]),
    ],
)
def test_the_table_is_that_of_the_unweighted_curves(make):
    weighted, plain = make(weights=SURVEY), make()
    close(table(weighted, "n_risk"), table(plain, "n_risk"))
    close(weighted._counted("n_event", np.array(TIMES)), plain._counted("n_event", np.array(TIMES)))


def test_mean_counts_take_the_robust_log_rank_test():
    rows = sf.datasets.load("bladder2")
    formula = "Surv(start, stop, event) ~ rx"
    counts = sf.mean_cumulative(formula, rows, id="id")
    expected = sf.survdiff(formula, rows, cluster="id").pvalue
    assert counts._test_note(counts.groups, {}) == f"Log-rank (robust) {pvalue_text(expected)}"


def test_the_weighted_table_and_the_frames_have_the_sums_of_weights():
    sums = [LUNG.w[(LUNG.sex == sex) & (LUNG.time >= t)].sum() for sex in (1, 2) for t in TIMES]
    curves = sf.survfit(RIGHT, LUNG, weights="w")
    close(table(curves, "n_risk_weighted"), np.round(sums, 1))
    close(curves.at_risk(TIMES), sums)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (RIGHT, {"weights": sf.Survey("w", psu="inst", df=4)}),
        (RIGHT, {"weights": sf.Survey("w", psu="inst", df=np.inf)}),
        ("Surv(time, dead) ~ I(age %% 4)", {"weights": sf.Survey("w", psu="inst", df=3)}),
        (RIGHT, {"weights": SURVEY * sf.Propensity("sex ~ age")}),
        (INTERVALS, {}),
        (INTERVALS, {"weights": "w"}),
    ],
)
def test_the_p_value_is_that_of_survdiff(formula, options):
    expected = sf.survdiff(formula, LUNG, **options).pvalue
    curves = sf.survfit(formula, LUNG, **options)
    close(curves._logrank_pvalue(), expected)
    texts = curves.plot(pvalue=True, ci=False).figure.findobj(lambda each: "rank" in str(each))
    assert any(pvalue_text(expected) in str(text) for text in texts)
