"""Each cell gives finite numbers or is refused for its true reason, and the advice works."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.identities.exceptions import REFUSALS, refusal_for
from tests.identities.grid import GRID, Cell, answer, fitted, over
from tests.identities.registry import MODELS, WEIGHTS
from tests.identities.study import DATA, ORIGINAL, TIMES

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")


@over("finite")
def test_every_other_cell_gives_finite_numbers(cell):
    table = answer(cell).drop(columns="interaction_pvalue", errors="ignore")  # none for "Overall"
    assert table.size
    assert np.isfinite(table).all(axis=None)


@pytest.mark.parametrize("refused", [cell for cell in GRID if refusal_for(cell)], ids=str)
def test_a_refusal_gives_its_true_reason(refused):
    with pytest.raises(sf.SurvformError, match=refusal_for(refused).reason):
        answer(refused)


def test_every_rule_of_refusal_is_used():
    assert {refusal_for(cell) for cell in GRID} >= set(REFUSALS)


def plain(model):
    return fitted(model, "unweighted")


def cox(terms, weights="unweighted"):
    return sf.coxph(f"Surv(t, d) ~ {terms}", DATA, **WEIGHTS[weights])


def case_cohort_as_a_survey():
    sampled = DATA.query("d == 1 | site < 9")
    design = sf.Survey("ifelse(d == 1, 1, 15 / 9)")
    return sf.coxph("Surv(t, d) ~ x + arm", sampled, weights=design).survfit(DATA[:2]).at(TIMES)


def replicate_weight():
    return MODELS["cox"].run(ORIGINAL, weights=DATA["w"] * (DATA["site"] != 0)).params


# A refused cell, the words of its advice, and a program that follows them.
ADVICE = [
    ("cox-survey-bootstrap", "refit with each replicate weight", replicate_weight),
    ("cox_cluster-survey-coefficients", "Remove the cluster", lambda: cox("x", "survey").bse),
    ("cox_ridge-survey-coefficients", "use ns()", lambda: cox("ns(x, 2)", "survey").bse),
    ("cox_frailty-survey-coefficients", "Remove it", lambda: cox("x + arm", "survey").bse),
    ("cox_mixed-propensity-coefficients", "Remove it", lambda: cox("arm", "propensity").bse),
    (
        "cox_tvc-unweighted-validate",
        "Give times=",
        lambda: sf.validate(plain("cox_tvc"), TIMES, n_boot=2, seed=1).to_frame(),
    ),
    (
        "aareg-unweighted-validate",
        "Give times=",
        lambda: sf.validate(plain("aareg"), TIMES, n_boot=2, seed=1).to_frame(),
    ),
    (
        "ahreg-unweighted-validate",
        "Give times=",
        lambda: sf.validate(plain("ahreg"), TIMES, n_boot=2, seed=1).to_frame(),
    ),
    (
        "cox_tvc-unweighted-concordance",
        "Predict 'survival' at times=",
        lambda: plain("cox_tvc").predict(DATA, "survival", times=TIMES),
    ),
    (
        "multistate-unweighted-subgroups",
        "transition(a, b)",
        lambda: sf.subgroups(
            plain("multistate").transition("(s0)", "1"), "arm", "region"
        ).to_frame()["ratio"],
    ),
    (
        "crq-unweighted-subgroups",
        "at(quantile)",
        lambda: sf.subgroups(plain("crq").at(0.25), "arm", "region").to_frame()["pvalue"],
    ),
    ("crq-unweighted-curves", "Use predict()", lambda: plain("crq").predict(DATA[:2])),
    ("lasso-unweighted-wald_test", "use ridge()", lambda: cox("ridge(x, theta = 1) + arm").bse),
    (
        "pooled-unweighted-influence",
        "each of its .fits",
        lambda: plain("pooled").fits[0].influence(),
    ),
    (
        "pooled-unweighted-brier",
        "give other data",
        lambda: sf.brier(plain("pooled"), TIMES, DATA[:80]),
    ),
    ("cch-unweighted-curves", "coxph with weights=sf.Survey", case_cohort_as_a_survey),
    (
        "clogit-numbers-coefficients",
        "ties='efron'",
        lambda: MODELS["clogit"].run(ORIGINAL, weights="w", ties="efron").bse,
    ),
    (
        "turnbull-survey-curves",
        "a regression such as coxph",
        lambda: fitted("cox_interval", "survey").bse,
    ),
]


@pytest.mark.parametrize(("name", "words", "follow"), ADVICE, ids=[row[0] for row in ADVICE])
def test_the_advice_of_a_refusal_works(name, words, follow):
    with pytest.raises(sf.SurvformError) as refusal:
        answer(Cell(*name.split("-")))
    assert words in str(refusal.value)
    table = pd.DataFrame(follow()).select_dtypes("number")
    assert table.size
    assert np.isfinite(table).all(axis=None)


def test_a_saved_fit_says_why_it_lacks_a_column(tmp_path):
    plain("cox").save(tmp_path / "fit.survform")
    with pytest.raises(sf.FormulaError, match="keeps only those that it used"):
        sf.subgroups(sf.load(tmp_path / "fit.survform"), "arm", "region")
