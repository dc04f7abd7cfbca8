"""fit.contrast against R, closed forms and the fit's own predictions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import survform as sf
from survform.inference.multiplicity import adjusted
from tests.support import close, frozen

R, Y = frozen("effects"), "Surv(time, status) ~ "
NUMBERS = ["difference", "std_err", "pvalue"]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("adjust", [None, "holm", "bonferroni", "tukey"])
def test_pairwise_contrasts_match_emmeans(veteran, adjust):
    fit = sf.coxph(Y + "celltype * factor(trt) + karno", veteran, robust=True)
    table = fit.contrast("celltype", pairwise=True, adjust=adjust).to_frame()
    close(table[NUMBERS], R["pairs"][adjust or "none"], 1e-5, 1e-8)
    assert table.loc[3, ["trt", "value", "reference"]].tolist() == [1, "adeno", "smallcell"]


def test_tukeys_pvalue_matches_scipy_and_tends_to_bonferronis():
    z = np.array([0.5, 3.0, 12.0])
    pvalues = adjusted(2 * stats.norm.sf(z), "tukey")
    close(pvalues[:2], stats.studentized_range.sf(z[:2] * 2**0.5, 3, np.inf))
    close(pvalues[2], 6 * stats.norm.sf(12), 1e-6, 0)  # Bonferroni's bound is reached


def test_one_comparison_in_each_level_is_adjusted_across_them(veteran):
    fit = sf.coxph(Y + "trt * celltype", veteran)
    raw, raised = (fit.contrast("trt", adjust=a).to_frame()["pvalue"] for a in (None, "bonferroni"))
    close(raised, np.minimum(4 * raw, 1))


CODINGS = [
    "celltype * (karno + I(karno^2)) + trt",
    "C(celltype, Sum) * poly(karno, 2) + factor(trt)",
    "relevel(celltype, 'large') / poly(scale(karno), 2, raw = TRUE) + I(trt == 2)",
    "ordered(celltype) * bs(karno, degree = 2) + C(trt, Helmert)",
]


@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg])
@pytest.mark.filterwarnings("ignore:The reference is squamous")
def test_the_coding_does_not_matter(veteran, verb):
    fits = [verb(Y + right, veteran) for right in CODINGS]
    for name in ("celltype", "karno", "trt"):
        first, *others = (fit.contrast(name).to_frame() for fit in fits)
        for other in others:
            pd.testing.assert_frame_equal(other, first, rtol=1e-5)


def test_the_basis_of_a_spline_does_not_matter(lung):
    bases = "rcs(age, c(48, 60, 66, 75))", "nsk(age, knots = c(48, 60, 66, 75), Boundary = FALSE)"
    bases += ("ns(age, knots = c(60, 66), Boundary.knots = c(48, 75))",)
    tables = [sf.coxph(Y + b, lung).contrast("age", [40, 66, 82], 48).to_frame() for b in bases]
    for table in tables[1:]:
        close(table, tables[0], 1e-6)
    close(tables[0]["difference"][1], sf.coxph(Y + bases[1], lung).params.iloc[1], 1e-6)


def test_a_contrast_is_the_difference_of_two_predictions(lung):
    fit = sf.survreg(Y + "log(age) * sex + I(age * ph.ecog) + offset(age / 100)", lung)
    table = fit.contrast("age", [50, 70], 60, at={"ph.ecog": [0, 2], "sex": [2, 1]}).to_frame()
    assert list(table)[:4] == ["ph.ecog", "sex", "value", "reference"]
    assert table["sex"].tolist() == [2, 2, 1, 1] * 2
    lp = [fit.predict(table.assign(age=table[side]), "lp") for side in ("value", "reference")]
    close(table["difference"], lp[0] - lp[1])
    close(table["pvalue"], 2 * stats.norm.sf(abs(table["difference"] / table["std_err"])))
    close(table["ratio_upper"], np.exp(table["difference"] + 1.959964 * table["std_err"]))


def test_by_default_quartiles_are_compared_at_the_median_of_a_modifier(lung):
    fit = sf.coxph(Y + "age * wt.loss + I(ph.ecog > 1)", lung)
    used, contrast = lung.dropna(subset=["wt.loss", "ph.ecog"]), fit.contrast("age")
    expected = [used["wt.loss"].median(), *used["age"].quantile([0.75, 0.25])]
    close(contrast.to_frame().iloc[0, :3], expected)
    assert "wt.loss, which is held at its median" in str(contrast)
    assert fit.contrast("age", 70).to_frame()["reference"][0] == used["age"].median()
    rare = sf.coxph(Y + "x", lung.assign(x=1 * (lung["age"] > 75)))
    close(rare.contrast("x").to_frame()["difference"], rare.params)


def test_whole_weights_are_repeated_rows(veteran):
    counts = np.where(veteran["age"] > 65, 4, 1)
    weighted = sf.coxph(Y + "age", veteran, weights=counts, ties="breslow")
    repeated = sf.coxph(Y + "age", veteran.loc[veteran.index.repeat(counts)], ties="breslow")
    close(weighted.contrast("age").to_frame(), repeated.contrast("age").to_frame())


@pytest.mark.parametrize(
    "term", ["tvc(karno, breaks = 90)", "tvc(karno, df = 3)", "karno + tt(karno)"]
)
def test_a_contrast_at_a_time_follows_the_coefficient_curve(veteran, term):
    options = {"tt": lambda x, t: x * np.log(t)} if "tt" in term else {}
    fit = sf.coxph(Y + term + " + trt", veteran, **options)
    table = fit.contrast("karno", 60, 50, at={"time": [30, 200]}).to_frame()
    curve = fit.coefficient_curve("karno", [30, 200])
    close(table[["difference", "std_err"]], 10 * curve[["estimate", "std_err"]])
    close(fit.contrast("trt").to_frame()["difference"], fit.params["trt"])
    assert "median event time" in str(fit.contrast("karno"))
    with pytest.warns(sf.SurvformWarning, match="time = 2000 is outside"):
        fit.contrast("karno", at={"time": 2000})


def test_a_contrast_of_mean_residual_life_follows_the_coefficient_curve(veteran):
    fit = sf.mrlreg(Y + "tvc(karno) + trt", veteran, tau=300)
    table = fit.contrast("karno", 60, 50, at={"time": [10, 40]}).to_frame()
    curve = fit.coefficient_curve("karno", [10, 40])
    close(table[["difference", "std_err"]], 10 * curve[["estimate", "std_err"]])
    assert table["ratio"].isna().all()


def test_each_transition_and_each_quantile_has_its_contrast(bmt, veteran):
    states = sf.coxph("Surv(t2, factor(cause)) ~ z1 * factor(group)", bmt)
    table = states.contrast("z1").to_frame()
    alone = states.transition("(s0)", 2).contrast("z1").to_frame()
    close(table[table["transition"] == "(s0)->2"][NUMBERS], alone[NUMBERS])
    quantiles = sf.crq(Y + "karno", veteran, quantiles=[0.25, 0.5])
    close(
        quantiles.contrast("karno", 51, 50).to_frame()["ratio"],
        np.exp(quantiles.params.loc["karno"]),
    )


def test_a_penalised_contrast_is_the_difference_of_two_predictions(lung):
    fit = sf.coxph(Y + "pspline(age) + sex", lung)
    lp = fit.predict(pd.DataFrame({"age": [50, 70], "sex": 1}))
    close(fit.contrast("age", 70, 50).to_frame()["difference"], lp[1] - lp[0])
    net = sf.CoxPH.from_formula(Y + "age + sex", lung).fit_regularized(alpha=0.01)
    table = net.contrast("sex").to_frame()
    close(table["difference"], net.params["sex"])
    assert table["std_err"].isna().all()


def test_a_pooled_fit_keeps_students_t(lung):
    formula, shown = Y + "meal.cal + sex", ["lower", "upper", "pvalue"]
    pooled = sf.pool([sf.coxph(formula, d) for d in sf.impute(formula, lung, m=3, seed=1)])
    table = pooled.contrast("meal.cal", 901, 900).to_frame()
    close(table[shown], pooled.summary_frame().loc["meal.cal", shown])
    with pytest.raises(sf.DataError, match="differs between the imputations"):
        sf.subgroups(pooled, "sex", "meal.cal > 900")


def test_dates_and_logical_columns_can_be_contrasted(lung):
    data = lung.assign(day=pd.Timestamp("2000-01-01") + pd.to_timedelta(lung["age"], "D"))
    fit = sf.coxph(Y + "as.numeric(day) + woman", data.assign(woman=lung["sex"] == 2))
    contrast = fit.contrast("day", "2000-03-01", pd.Timestamp("2000-02-20"))
    close(contrast.to_frame()["difference"], 10 * fit.params.iloc[0])
    assert contrast.plot().get_xlabel() == "day"
    assert fit.contrast("woman").to_frame().loc[0, "value"]


@pytest.mark.filterwarnings("ignore:.*cannot be estimated and is given as NaN")
@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg, sf.addreg])
def test_only_contrasts_that_need_an_aliased_column_are_refused(veteran, verb):
    # The empty cell is the reference, so the aliased column is that of another cell.
    data = veteran[(veteran["celltype"] != "squamous") | (veteran["trt"] == 1)]
    fit = verb(Y + "factor(trt) * celltype", data)
    with pytest.raises(sf.DataError, match="at celltype = squamous cannot be estimated"):
        fit.contrast("trt")
    cells = verb(Y + "interaction(trt, celltype)", data)
    at = {"celltype": ["adeno", "large"]}
    close(*(f.contrast("trt", at=at).to_frame()[NUMBERS] for f in (fit, cells)), 1e-5)
    collinear = verb(Y + "age + twice + karno", veteran.assign(twice=2 * veteran["age"]))
    with pytest.raises(sf.DataError, match="'twice', which is aliased"):
        collinear.contrast("age")
    close(collinear.contrast("karno", 51, 50).to_frame()["difference"], collinear.params["karno"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "karn"}, "Did you mean 'karno'"),
        ({"variable": "prior"}, "is in strata"),
        ({"variable": "celltype", "values": "huge"}, "not a level of celltype"),
        ({"variable": "karno", "values": "high"}, "same kind as karno"),
        ({"variable": "karno", "values": [50, None]}, "missing value"),
        ({"variable": "karno", "reference": [50, 60]}, "one value"),
        ({"variable": "karno", "pairwise": True}, "two or more different"),
        ({"variable": "karno", "at": {"age": 50}}, "'age' is not"),
        ({"variable": "karno", "at": {"karno": 50}}, "as values="),
        ({"variable": "karno", "at": {"time": 50}}, "no tvc"),
        ({"variable": "karno", "at": [1]}, "must be a dict"),
        ({"variable": "celltype", "adjust": "tukey"}, "pairwise=True"),
        ({"variable": "celltype", "pairwise": True, "reference": "large"}, "no one reference"),
    ],
)
def test_faulty_arguments_are_refused_with_the_reason(veteran, arguments, message):
    fit = sf.coxph(Y + "celltype + karno + strata(prior)", veteran)
    with pytest.raises(sf.OptionError, match=message):
        fit.contrast(**arguments)


def test_extrapolation_and_an_effect_in_another_formula_are_warned_of(lung):
    with pytest.warns(sf.SurvformWarning, match=r"age = 95 is outside the fitted data \(39 to 82"):
        sf.coxph(Y + "age", lung).contrast("age", [60, 95])
    with pytest.warns(sf.SurvformWarning, match="sex is in ancillary="):
        sf.survreg(Y + "sex", lung, ancillary="~ sex").contrast("sex")


def test_a_fit_saved_without_rows_gives_contrasts_but_no_defaults(veteran, tmp_path):
    fit = sf.coxph(Y + "celltype * karno + age", veteran)
    fit.save(tmp_path / "fit", rows=False)
    loaded = sf.load(tmp_path / "fit")
    close(*(f.contrast("karno", 80, 40).to_frame()[NUMBERS] for f in (fit, loaded)))
    with pytest.raises(sf.StorageError, match="values= and reference="):
        loaded.contrast("karno")


def test_the_plot_shows_the_ratios_of_the_table(veteran):
    fit = sf.coxph(Y + "rcs(karno, 3) * factor(trt) + celltype", veteran)
    ax = fit.contrast("karno").plot()
    line = [line for line in ax.lines if line.get_gid() == "curve"][1]
    x, y = line.get_xdata(), line.get_ydata()
    assert (x[0], x[-1], ax.get_yscale()) == (10, 99, "log")
    close(y, fit.contrast("karno", x, 60, at={"trt": 2}).to_frame()["ratio"])
    assert "large vs squamous" in [t.get_text() for t in fit.contrast("celltype").plot().texts]
    along = fit.contrast("trt", at={"karno": range(20, 91, 2)})
    assert along.plot().get_xlabel() == "karno"
    with pytest.raises(sf.OptionError, match="no curve"):
        fit.contrast("celltype").plot("curve")
