import re

import docx
import numpy as np
import pytest

import survform as sf
from tests.support import close, frozen

Y = "Surv(time, status) ~ "
R = frozen("reports")  # from tests/r/reports.R
LIMITS = ["estimate", "lower", "upper"]


def measure(table, name):
    return table.to_frame().query("measure == @name")[LIMITS]


def test_survival_table_matches_r(veteran):
    table = sf.survival_table(Y + "trt + strata(celltype)", veteran, [100, 365])
    close(measure(table, "quantile"), R["trial"]["median"])
    close(measure(table, "survival"), R["trial"]["survival"])
    close(measure(table, "hazard_ratio")[1:], R["trial"]["ratio"], 1e-6)
    close(measure(table, "pvalue")["estimate"], R["trial"]["pvalue"])
    assert re.search(r"Events, n \(%\) +64 \(92.8\) +64 \(94.1\)", str(table))


@pytest.mark.parametrize("status", ["cause", "factor(cause)"])
def test_survival_table_of_competing_risks_matches_r(mgus2, status):
    table = sf.survival_table(f"Surv(etime, {status}) ~ sex", mgus2, 120)
    close(measure(table, "incidence")["estimate"], R["causes"]["incidence"])
    close(measure(table, "pvalue")["estimate"], R["causes"]["pvalue"], 1e-6)


def test_what_is_not_reached_is_ne():
    data = {"time": [1, 2, 3, 4, 5, 6], "status": [1, 1, 1, 0, 0, 0], "arm": list("aaabbb")}
    text = str(sf.survival_table(Y + "arm", data, times=9))
    assert re.search(r"Median.* 2.00 \(1.00, NE\) +NE\n", text)
    assert re.search(r"at 9.* NE\n", text) and re.search(r"Reference +NE\n", text)


def test_every_row_of_the_table_has_the_same_subjects(lung):
    table = sf.survival_table(Y + "sex + strata(wt.loss > 5)", lung, 365, subset="age > 50")
    kept = lung[lung["wt.loss"].notna() & (lung.age > 50)]
    close(measure(table, "n")["estimate"], kept.groupby("sex").size())
    close(measure(table, "survival")["estimate"], sf.survfit(Y + "sex", kept).at(365)["survival"])


def test_the_table_keeps_the_warnings_about_its_groups(lung):
    with pytest.warns(sf.SurvformWarning, match="which is the outcome"):
        sf.survival_table(Y + "I(time > 200)", lung)


def test_the_table_of_a_survey_accounts_for_its_design(lung):
    rows, weights = lung.dropna(subset="inst"), sf.Survey("age", psu="inst")
    table = sf.survival_table(Y + "sex", rows, weights=weights)
    fit = sf.coxph(Y + "sex", rows, weights=weights)
    test = sf.survdiff(Y + "sex", rows, weights=weights)
    close(measure(table, "hazard_ratio")[1:], fit.hazard_ratios().iloc[0, :3])
    close(measure(table, "pvalue")["estimate"], test.pvalue)
    close(measure(table, "n")["estimate"], [137, 90])


def test_splines_and_interactions_are_contrasts(veteran):
    fit = sf.coxph(Y + "factor(trt) * celltype + ns(karno, 3)", veteran)
    table = sf.regression_table(fit, counts=True)
    rows = table.to_frame().set_index("term")
    close(rows.loc["factor(trt)", LIMITS], R["contrasts"]["within"], 1e-6)
    close(rows.loc["ns(karno, 3)", LIMITS], R["contrasts"]["spline"], 1e-6)
    close(
        rows.loc["factor(trt)", "events"], veteran.groupby("celltype", observed=True).status.sum()
    )
    assert "[T." not in str(table) and "75 vs 40" in str(table)
    squares = [line.get_xdata()[0] for line in table.plot().lines if line.get_marker() == "s"]
    close(squares, rows["estimate"].dropna())


@pytest.mark.parametrize("terms", ["I(karno/10) * factor(trt)", "I(karno/10) * I(trt == 2)"])
def test_a_slope_within_levels_keeps_its_unit(veteran, terms):
    rows = sf.regression_table(sf.coxph(Y + terms, veteran)).to_frame().set_index("term")
    close(rows.loc["I(karno/10)", LIMITS], R["contrasts"]["slopes"], 1e-6)


def test_a_slope_within_a_stratum_is_that_of_the_stratum_alone(veteran):
    rows = sf.regression_table(sf.coxph(Y + "karno * strata(celltype)", veteran)).to_frame()
    cells = veteran.groupby("celltype", observed=True)
    separate = [np.exp(sf.coxph(Y + "karno", stratum).params) for _, stratum in cells]
    close(rows["estimate"][:4], separate, 1e-6)


def test_a_spline_without_rows_shows_only_its_test(veteran, tmp_path):
    sf.coxph(Y + "ns(karno, 3)", veteran).save(tmp_path / "fit", rows=False, times=[9])
    (row,) = sf.regression_table(sf.load(tmp_path / "fit")).to_frame().itertuples()
    assert np.isnan(row.estimate) and row.term_pvalue < 1e-6


def test_a_univariable_fit_can_use_every_row_that_has_its_variable(lung):
    fit = sf.coxph(Y + "factor(sex) + meal.cal", lung)
    table = sf.regression_table(fit, univariable="available", counts=True, pvalues="level")
    rows, used = table.to_frame(), lung.dropna(subset="meal.cal")
    close(rows["n"], [138, 90, len(used), *used.groupby("sex").size(), len(used)])
    close(rows["estimate"][1], np.exp(sf.coxph(Y + "sex", lung).params))
    assert re.search(r"\nsex\n", str(table)) and re.search(r"0.82\) +0.001", str(table))


def test_labels_take_natural_keys(veteran):
    fit = sf.coxph(Y + "factor(trt) + celltype + I(karno/10) + log(age) + I(prior>0)", veteran)
    labels = {"trt": "Arm", "trt=2": "Test", "adeno": "Adeno", "I(karno / 10)": "K", "age": "Age"}
    table = sf.regression_table(fit, labels=labels | {"prior": {True: "Yes"}})
    names = {row[0].strip() for row in table.summary().blocks[0].rows}
    assert {"Arm", "Test", "Adeno", "K", "log(Age)", "Yes"} <= names
    with pytest.raises(sf.OptionError, match="'karnofsky'"):
        sf.regression_table(fit, labels={"karnofsky": "K"})


def test_a_number_does_not_rename_levels_of_two_factors(lung):
    fit = sf.coxph(Y + "factor(sex) + factor(ph.ecog)", lung)
    with pytest.raises(sf.OptionError, match="Say of which"):
        sf.regression_table(fit, labels={1: "Men"})


def test_users_text_stays_text_in_word(veteran, tmp_path):
    names = ["</w:t><w:br/>", "{ DATE } & =1+1", "é\x00≥", "$x^{"]
    fit = sf.coxph(Y + "g", veteran.assign(g=veteran.celltype.cat.rename_categories(names)))
    path = tmp_path / "table.docx"
    sf.regression_table(fit).to_docx(path)
    cells = [cell.text for cell in docx.Document(path).tables[0].columns[0].cells]
    assert cells == ["Term", "g", *(name.replace("\x00", " ") for name in names)]
    document = docx.Document(path)
    fit.summary().to_docx(document)
    assert len(document.tables) == 1 + len(fit.summary().blocks)


def test_survival_table_takes_the_reference_that_is_named(veteran):
    formula = "Surv(time, status) ~ C(celltype, Treatment('large'))"
    table = sf.survival_table(formula, veteran).to_frame().set_index("measure")
    ratios = table.loc["hazard_ratio"]
    assert "large" in ratios["group"].iloc[0]
    close(ratios["estimate"], [1, *np.exp(sf.coxph(formula, veteran).params)])
    assert table.loc["n", "estimate"].iloc[0] == (veteran["celltype"] == "large").sum()
    with pytest.raises(sf.DataError, match="No row used has the reference"):
        sf.survival_table(formula, veteran, subset="celltype != 'large'")
