"""Surveys drawn in stages, against the textbook's variance summed by brute force."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close

FORMULA = "Surv(t, d) ~ x"


def three_stages():
    """In each of 2 regions: 6 of 10 clinics, 3 of 5 wards in each, and 4 of 9 patients in each."""
    rng = np.random.default_rng(3)
    levels = {"region": range(2), "clinic": range(6), "ward": range(3), "patient": range(4)}
    data = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    n = len(data)
    return data.assign(
        x=rng.normal(size=n),
        t=rng.exponential(size=n),
        d=rng.random(n) < 0.7,
        w=rng.uniform(1, 3, n),
        clinics=10,
        wards=5,
        patients=9,
    )


DATA = three_stages()


def textbook_variance(rows, units, sizes):
    """Sarndal, Swensson and Wretman's recursion, for the `influence` of one stratum's rows."""
    totals = rows.groupby(units[0])["influence"].sum()
    drawn = len(totals) / sizes[0] if sizes else 0.0
    variance = (1 - drawn) * len(totals) * totals.var()
    if len(units) > 1:
        within = (textbook_variance(g, units[1:], sizes[1:]) for _, g in rows.groupby(units[0]))
        variance += drawn * sum(within)
    return variance


@pytest.mark.parametrize("subset", [None, "x > -0.5"])
@pytest.mark.parametrize(
    ("fpc", "sizes"),
    [
        (None, []),
        ("clinics", [10]),
        ("clinics + wards + patients", [10, 5, 9]),
        ("I(clinics - 4) + wards + patients", [6, 5, 9]),  # every clinic was drawn
    ],
)
def test_each_stage_adds_its_variance(fpc, sizes, subset):
    design = sf.Survey("w", psu="clinic + ward + patient", strata="region", fpc=fpc)
    fit = sf.coxph(FORMULA, DATA, weights=design, subset=subset)
    rows = DATA.assign(influence=fit.influence()["x"]).fillna(0)
    units = ["clinic", "ward", "patient"]
    expected = sum(textbook_variance(g, units, sizes) for _, g in rows.groupby("region"))
    close(fit.bse["x"] ** 2, expected)


def test_a_curve_and_a_saved_fit_keep_the_stages(tmp_path):
    design = sf.Survey("w", psu="clinic + ward", strata="region", fpc="clinics + wards")
    # Without censoring, survival is a weighted share, whose influence has a closed form.
    curve = sf.survfit("Surv(t, x < 9) ~ 1", DATA, weights=design).at(0.5)
    influence = DATA["w"] * ((DATA["t"] > 0.5) - curve["survival"].item()) / DATA["w"].sum()
    regions = DATA.assign(influence=influence).groupby("region")
    expected = sum(textbook_variance(g, ["clinic", "ward"], [10, 5]) for _, g in regions)
    close(curve["std_err"] ** 2, expected)
    fit = sf.coxph(FORMULA, DATA, weights=design)
    fit.save(tmp_path / "fit")
    close(*(f.survfit(DATA[:1]).at(0.5)["std_err"] for f in (fit, sf.load(tmp_path / "fit"))))


@pytest.mark.parametrize(
    ("psu", "same"),
    [("1", None), ("~clinic", "clinic"), ("10 * clinic + ward", "interaction(clinic, ward)")],
)
def test_other_ways_to_name_the_units(psu, same):
    designs = [sf.Survey("w", psu=units, strata="region") for units in (psu, same)]
    close(*(sf.coxph(FORMULA, DATA, weights=design).bse for design in designs))


def test_more_stages_than_the_units_have_are_not_added_in_silence():
    with pytest.raises(sf.OptionError, match=r"interaction\(region, ward\)"):
        sf.coxph(FORMULA, DATA, weights=sf.Survey("w", psu="clinic", strata="region + ward"))
    with pytest.warns(sf.SurvformWarning, match="taken as a sum"):
        sf.coxph(FORMULA, DATA, weights=sf.Survey("w", "clinic", "region", "clinics + wards"))
