"""subgroups against R and against separate fits."""

import numpy as np
import pytest
from matplotlib import pyplot

import survform as sf
from tests.support import close, frozen

R = frozen("effects")["subgroups"]
Y = "Surv(time, status) ~ "
EFFECT = ["ratio", "lower", "upper", "pvalue"]


def test_the_effects_and_joint_tests_match_r(veteran):
    fit = sf.coxph(Y + "trt + karno * celltype", veteran)
    result = sf.subgroups(fit, "trt", ["celltype", "age > 62"], interaction="joint")
    table = result.to_frame()
    assert list(table) == ["variable", "level", "n", "events", *EFFECT, "interaction_pvalue"]
    close(table.iloc[:, 2:7], R["rows"], 1e-6)
    close(table["interaction_pvalue"][[1, 5]], R["interaction"], 1e-6)
    large = veteran[veteran["celltype"] == "large"].groupby("trt")["status"].agg(["size", "sum"])
    close(result.to_frame(arms=True).iloc[4, -4:], large.loc[[2, 1]])
    ax = result.plot(labels={"age > 62": "Older"})
    assert {"Older", "Overall", "64/68"} <= {text.get_text() for text in ax.texts}
    assert any(np.allclose(line.get_xdata(), table["ratio"][0]) for line in ax.lines)
    pyplot.close("all")


def test_a_robust_fit_has_walds_test_and_strata_may_be_the_subgroups(veteran):
    fit = sf.coxph(Y + "factor(trt) + strata(celltype)", veteran, robust=True)
    full = fit.update(". ~ . + factor(trt):strata(celltype)")
    table = sf.subgroups(fit, "trt", "celltype", interaction="joint").to_frame()
    close(table["interaction_pvalue"][1], full.wald_test(terms=full.terms[1]).pvalue)
    close(table["ratio"][1:], full.contrast("trt").to_frame()["ratio"], 1e-6)


@pytest.mark.parametrize("robust", [False, True])
def test_levels_that_are_not_estimable_spoil_nothing(veteran, robust):
    data = veteran.assign(site=np.where(veteran["age"] > 62, "old", "young"))
    data.loc[data.index[data["trt"] == 1][:6], "site"] = "a: one arm"
    data.loc[data["status"] == 0, "site"] = "b: no events"
    data.loc[data.index[-3:], "site"] = None
    fit = sf.coxph(Y + "trt", data, robust=robust)
    result = sf.subgroups(fit, "trt", "site", interaction="joint")
    table = result.to_frame()
    assert table["ratio"].isna().tolist() == [False, True, True, False, False]
    alone = sf.coxph(Y + "trt", data[data["site"] == "old"], robust=robust)
    close(table.loc[3, EFFECT], alone.hazard_ratios())
    # The likelihood ratio keeps a level that has events but no estimate, and Wald's test does not.
    tested = ["old", "young"] if robust else ["old", "young", "a: one arm"]
    kept = data[data["site"].isin(tested)]
    full = sf.coxph(Y + "trt + site + I(trt * (site == 'old'))", kept, robust=robust)
    test = full.wald_test if robust else full.lr_test
    close(table["interaction_pvalue"][1], test(terms=full.terms[-1]).pvalue, 1e-6)
    for text in ("NE", "only one arm", "no events", "missing in 3 row"):
        assert text in str(result)


@pytest.mark.parametrize("term", ["frailty(celltype, theta = 0.3)", "(1 | celltype)"])
def test_a_random_effect_is_dropped_within_its_groups(veteran, term):
    shared, plain = (sf.coxph(Y + right, veteran) for right in (f"trt + {term}", "trt"))
    close(*(sf.subgroups(fit, "trt", "celltype").to_frame()[EFFECT][1:] for fit in (shared, plain)))


def test_an_arm_without_events_is_estimable_only_by_firth(veteran):
    data = veteran.copy()
    data.loc[(data["celltype"] == "large") & (data["trt"] == 2), "status"] = 0
    plain, firth = (sf.coxph(Y + "trt", data, firth=firth) for firth in (False, True))
    assert np.isnan(sf.subgroups(plain, "trt", "celltype").to_frame()["ratio"][4])
    assert 0 < sf.subgroups(firth, "trt", "celltype").to_frame()["ratio"][4] < 0.2


def test_each_of_several_arms_has_the_ratio_of_a_separate_fit(veteran):
    result = sf.subgroups(sf.coxph(Y + "celltype", veteran), "celltype", "trt", reference="large")
    table = result.to_frame()
    alone = sf.coxph(Y + "relevel(celltype, 'large')", veteran, subset="trt == 2")
    close(table[table["level"] == "2"][EFFECT], alone.hazard_ratios(), 1e-6)
    with pytest.raises(sf.OptionError, match="value= must be one of the arms"):
        result.plot()


def test_a_number_has_the_difference_per_unit_of_a_separate_fit(veteran):
    fit = sf.rmstreg(Y + "karno", veteran, tau=100)
    table = sf.subgroups(fit, "karno", "trt").to_frame()
    close(table["difference"][2], fit.update(subset="trt == 2").params["karno"])


@pytest.mark.parametrize(
    ("right", "by", "message"),
    [
        ("trt * karno", "prior", "depends on 'karno'"),
        ("tvc(trt, breaks = 90)", "prior", "depends on 'time'"),
        ("karno", "prior", "'trt' is not"),
        ("trt", "trt", "is the treatment"),
        ("trt", "time", "different values"),
        ("trt", "celtype", "Did you mean 'celltype'"),
        ("trt", [], "is empty"),
    ],
)
def test_what_has_no_subgroup_analysis_is_refused_with_the_reason(veteran, right, by, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.subgroups(sf.coxph(Y + right, veteran), "trt", by)


@pytest.mark.parametrize(
    "term", ["relevel(factor(trt), '2')", "C(trt, Treatment('2'))", "I(trt == 1)"]
)
def test_the_reference_is_the_fits_own(veteran, term):
    fit = sf.coxph(Y + term, veteran)
    flipped = veteran.assign(first=2 - veteran["trt"])
    parts = [flipped, *(rows for _, rows in flipped.groupby("prior"))]
    ratios = np.exp([sf.coxph(Y + "first", rows).params["first"] for rows in parts])
    close(sf.subgroups(fit, "trt", "prior").to_frame()["ratio"], ratios)
    close(sf.subgroups(fit, "trt", "prior", reference=1).to_frame()["ratio"], 1 / ratios)


def test_a_product_with_zero_is_no_covariate(veteran):
    table = sf.subgroups(sf.coxph(Y + "trt + karno:prior", veteran), "trt", "prior").to_frame()
    for row, right, prior in ((1, "trt", 0), (2, "trt + karno", 10)):
        alone = sf.coxph(Y + right, veteran[veteran["prior"] == prior])
        close(table["ratio"][row], np.exp(alone.params["trt"]))
