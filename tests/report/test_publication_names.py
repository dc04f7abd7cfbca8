"""What figures and tables call things by default, and what they write beside the curves."""

import re

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot, text

import survform as sf

Y = "Surv(AVAL, EVENT) ~ "


@pytest.fixture(scope="module")
def trial():
    """A table with CDISC's names, a logical column, and a site without events."""
    gbsg = sf.datasets.load("gbsg")
    place = np.arange(len(gbsg))
    eventless = (gbsg.status == 0) & (place % 25 == 0)
    return pd.DataFrame(
        {
            "AVAL": gbsg.rfstime,
            "EVENT": gbsg.status,
            "TRT01P": np.where(gbsg.hormon == 1, "Tamoxifen", "Placebo"),
            "meno": gbsg.meno == 1,
            "grade": gbsg.grade,
            "age": gbsg.age,
            "site": np.where(eventless, "Oslo", np.where(place % 2, "Bonn", "Kiel")),
            "cause": gbsg.status * (1 + (place % 3 == 0)),
            "entry": gbsg.rfstime * (place % 4) // 8,
            "copies": 1 + place % 3,
        }
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend(ax):
    made = ax.get_legend()
    return made.get_title().get_text(), [entry.get_text() for entry in made.get_texts()]


def words(ax):
    return [each.get_text() for each in ax.figure.findobj(text.Text)]


def first_column(table):
    return [cell.strip() for cell in table.to_frame(formatted=True).iloc[:, 0]]


def interval(fit, row=0):
    estimate, lower, upper = fit.hazard_ratios().iloc[row, :3]
    return f"{estimate:.2f} (95% CI {lower:.2f}, {upper:.2f})"


@pytest.mark.parametrize(
    ("groups", "labels", "title", "entries"),
    [
        ("TRT01P", None, "TRT01P", ["Placebo", "Tamoxifen"]),
        ("TRT01P", {"TRT01P": "Arm"}, "Arm", ["Placebo", "Tamoxifen"]),
        ("TRT01P", ["Control", "Active"], "", ["Control", "Active"]),
        ("factor(grade)", None, "", ["grade=1", "grade=2", "grade=3"]),
        ("meno", None, "", ["meno: No", "meno: Yes"]),
        ("I(age > 60)", None, "", ["age > 60: No", "age > 60: Yes"]),
    ],
)
def test_a_level_stands_alone_only_if_it_speaks_for_itself(trial, groups, labels, title, entries):
    ax = sf.survfit(Y + groups, trial).plot(labels=labels, at_risk=False)
    assert legend(ax) == (title, entries)


def test_a_level_that_looks_like_two_variables_stays_whole_after_saving(trial, tmp_path):
    levels = ["drug=A, mg=5", "drug=B, mg=9"]
    data = trial.assign(arm=np.where(trial.meno, *levels))
    sf.survfit(Y + "arm", data).save(tmp_path / "curves.survform")
    curves = sf.load(tmp_path / "curves.survform")
    assert legend(curves.plot(at_risk=False)) == ("arm", levels)
    assert curves.groups == [f"arm={level}" for level in levels]


def test_a_legend_shared_by_two_variables_has_no_title(trial):
    ax = sf.survfit(Y + "TRT01P", trial).plot(at_risk=False)
    assert legend(sf.survfit(Y + "site", trial).plot(ax=ax, at_risk=False))[0] == ""


def test_a_table_says_yes_and_no_while_its_frame_keeps_true_and_false(trial):
    table = sf.regression_table(sf.coxph(Y + "meno + I(age > 60)", trial))
    assert first_column(table) == ["meno", "No", "Yes", "age > 60", "No", "Yes"]
    assert table.to_frame()["level"].tolist() == ["False", "True"] * 2


@pytest.mark.parametrize(
    ("formula", "size"),
    [
        (Y + "age", "686 patients"),
        (Y + "age + cluster(age)", "686 observations"),
        ("Surv(entry, AVAL, EVENT) ~ age", "686 observations"),
    ],
)
def test_rows_are_called_patients_only_if_a_patient_cannot_have_several(trial, formula, size):
    assert sf.regression_table(sf.coxph(formula, trial)).notes[0].startswith(size)


def test_a_multi_state_table_names_the_cause_and_the_levels(trial):
    fit = sf.coxph("Surv(AVAL, factor(cause)) ~ TRT01P + age", trial)
    table = sf.regression_table(fit, labels={"cause": {1: "Relapse"}})
    compared = ["Relapse: Tamoxifen vs Placebo", "Cause 2: Tamoxifen vs Placebo"]
    assert first_column(table) == ["TRT01P", *compared, "age", "Relapse", "Cause 2"]
    assert table.to_frame()["level"][0] == "(s0)->1:TRT01P[T.Tamoxifen]"


def test_a_level_without_events_has_no_estimate_no_test_and_no_line(trial):
    with pytest.warns(sf.ConvergenceWarning):
        fit = sf.coxph(Y + "site", trial)
    table = sf.regression_table(fit, pvalues="both")
    cells = table.to_frame(formatted=True).to_numpy().tolist()
    assert cells[0] == ["site", "", "NE"]
    assert cells[3] == ["  Oslo", "NE", "NE"]
    assert not [line for line in table.plot().lines if 3 in np.round(line.get_ydata())]


def test_an_infinite_contrast_is_not_estimable_though_its_robust_variance_is_small(trial):
    with pytest.warns(sf.ConvergenceWarning):
        fit = sf.coxph(Y + "site * TRT01P", trial, robust=True)
    cells = sf.regression_table(fit).to_frame(formatted=True)
    contrasts = cells[cells["Term"].str.contains(" vs ")]
    assert ((contrasts["HR (95% CI)"] == "NE") == contrasts["Term"].str.contains("Oslo")).all()


def test_predicted_and_adjusted_curves_keep_a_level_with_a_comma_whole(trial):
    levels = ["drug=A, mg=5", "drug=B, mg=9"]
    fit = sf.coxph(Y + "arm", trial.assign(arm=np.where(trial.meno, *levels)))
    assert legend(fit.survfit({"arm": levels}).plot()) == ("arm", levels)
    assert legend(fit.adjusted_curves("arm").plot()) == ("arm", levels)


def test_a_plotted_test_has_its_name_and_the_table_s_p_value(trial):
    formula = Y + "TRT01P + strata(meno)"
    printed = sf.survival_table(formula, trial).to_frame(formatted=True).iloc[-1, -1]
    ax = sf.survfit(Y + "TRT01P", trial).plot(pvalue=sf.survdiff(formula, trial))
    assert f"Log-rank (stratified) p = {printed}" in words(ax)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        (Y, {}),
        (Y, {"weights": sf.Counts("copies")}),
        (Y, {"weights": "copies"}),
        ("Surv(entry, AVAL, EVENT) ~ ", {}),
    ],
)
def test_the_hazard_ratio_on_a_plot_is_that_of_coxph(trial, response, options):
    tied = trial.assign(AVAL=trial.AVAL // 400 + 1, entry=trial.entry // 400)
    ax = sf.survfit(response + "TRT01P", tied, **options).plot(hazard_ratio=True)
    expected = interval(sf.coxph(response + "TRT01P", tied, **options))
    assert f"Tamoxifen vs Placebo\nHR {expected}" in words(ax)


def test_each_panel_has_the_hazard_ratio_of_its_own_patients(trial):
    panels = sf.survfit(Y + "TRT01P + meno", trial).plot(by="meno", hazard_ratio=True)
    assert interval(sf.coxph(Y + "TRT01P", trial[trial.meno])) in panels[1].texts[0].get_text()


def test_a_fit_s_hazard_ratio_keeps_its_reference_and_says_that_it_is_adjusted(trial):
    fit = sf.coxph(Y + "relevel(TRT01P, 'Tamoxifen') + age", trial)
    ax = sf.survfit(Y + "TRT01P", trial).plot(hazard_ratio=fit)
    assert f"Placebo vs Tamoxifen\nAdjusted HR {interval(fit)}" in words(ax)


def test_a_hazard_ratio_for_one_unit_is_raised_to_the_distance_between_the_groups(trial):
    data = trial.assign(dose=20 * (trial.TRT01P == "Tamoxifen"))
    ax = sf.survfit(Y + "dose", data).plot(hazard_ratio=sf.coxph(Y + "dose", data))
    assert f"dose=20 vs dose=0\nHR {interval(sf.coxph(Y + 'TRT01P', trial))}" in words(ax)


@pytest.mark.parametrize("terms", ["age", "TRT01P * age", "TRT01P + TRT01P:meno"])
def test_a_fit_without_one_effect_of_the_groups_is_refused(trial, terms):
    with pytest.raises(sf.OptionError, match="one effect of TRT01P"):
        sf.survfit(Y + "TRT01P", trial).plot(hazard_ratio=sf.coxph(Y + terms, trial))


def test_robust_curves_ask_for_the_fit(trial):
    with pytest.raises(sf.OptionError, match=re.escape("hazard_ratio=sf.coxph(")):
        sf.survfit(Y + "TRT01P", trial, cluster="age").plot(hazard_ratio=True)


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit: fit.plot_forest,
        lambda fit: sf.regression_table(fit).plot,
        lambda fit: fit.contrast("TRT01P").plot,
        lambda fit: sf.subgroups(fit, "TRT01P", "meno").plot,
    ],
)
def test_each_side_of_a_forest_says_what_it_favours(trial, draw):
    ax = draw(sf.coxph(Y + "TRT01P", trial))(favours=("tamoxifen", "placebo"))
    boxes = {each.get_text(): each.get_window_extent() for each in ax.texts}
    null = ax.transData.transform((1, 0))[0]
    assert boxes["← Favours tamoxifen"].x1 < null < boxes["Favours placebo →"].x0


@pytest.mark.parametrize(
    "options", [{"favours": "tamoxifen"}, {"favours": ("a", "b"), "xlim": (0.2, 0.9)}]
)
def test_favours_needs_two_names_and_both_sides(trial, options):
    with pytest.raises(sf.OptionError, match="favours="):
        sf.coxph(Y + "TRT01P", trial).plot_forest(**options)


def test_labels_may_name_a_cause_that_is_not_drawn(trial):
    curves = sf.cuminc("Surv(AVAL, cause) ~ TRT01P", trial)
    ax = curves.plot(cause=1, labels={"cause": {1: "Relapse", 2: "Death"}})
    assert ax.get_ylabel() == "Cumulative incidence (Relapse)"


def test_a_nomogram_s_time_is_not_taken_for_a_level_with_the_same_number(trial):
    fit = sf.coxph("Surv(AVAL / 365.25, EVENT) ~ factor(grade) + age", trial)
    assert words(fit.plot_nomogram(3, labels={3: "Three years"})).count("Three years") == 1


def test_a_hazard_has_the_unit_of_time(trial):
    ax = sf.survfit(Y + "1", trial).plot(fun="hazard", time_unit="days", at_risk=False)
    assert ax.get_ylabel() == "Hazard (per day)"


@pytest.mark.parametrize("labels", [None, ["Women", "Men"]])
def test_an_expected_curve_has_the_colour_of_its_observed_one(labels):
    data = sf.datasets.load("mgus2").assign(year=1980)
    data["sex"] = data["sex"].map({"F": "female", "M": "male"})
    rates = sf.RateTable(sf.datasets.load("us_rates"))
    ax = sf.survfit("Surv(futime, death) ~ sex", data).plot(labels=labels, at_risk=False)
    sf.survexp("futime ~ sex", data, ratetable=rates, method="conditional").plot(
        ax=ax, labels=labels
    )
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    women = "female" if labels is None else "Women"
    assert colours[f"{women}, expected"] == colours[women]


def test_a_word_table_has_its_title_above_it(trial):
    document = docx.Document()
    sf.survival_table(Y + "TRT01P", trial).to_docx(document, title="Table 2. Survival")
    assert document.paragraphs[0].text == "Table 2. Survival"
