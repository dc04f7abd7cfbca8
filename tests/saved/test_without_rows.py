"""What a file saved with rows=False still gives away, and what it says of that."""

import json
import zipfile

import numpy as np
import pytest

import survform as sf

Y = "Surv(time, status) ~ "
RATES = sf.RateTable({"age": [0, 60], "rate": [0.01, 0.05]}, year=None)


@pytest.mark.parametrize(
    "make",
    [
        lambda v: sf.survfit(Y + "trt", v),
        lambda v: sf.survfit(Y + "trt", v, weights=sf.Survey("age")),
        lambda v: sf.survfit(Y + "trt", v, weights=sf.Propensity("trt ~ age")),
        lambda v: sf.pool([sf.survfit(Y + "trt", v)] * 2),
        lambda v: sf.net_survival(Y + "trt", v, ratetable=RATES),
        lambda v: sf.cuminc("Surv(time, status * trt) ~ prior", v),
        lambda v: sf.addreg(Y + "karno", v),
        lambda v: sf.coxph(Y + "tvc(karno, breaks = 90)", v),
        lambda v: sf.pool([sf.coxph(Y + "karno", v)] * 2),
    ],
)
def test_a_file_with_every_time_warns_with_advice_that_works(make, veteran, tmp_path):
    with pytest.warns(sf.SurvformWarning, match="gives back.*a table of its estimates"):
        make(veteran).save(tmp_path / "f", rows=False)


@pytest.mark.filterwarnings("error")
def test_a_file_without_the_times_is_saved_in_silence(veteran, tmp_path):
    sf.survreg(Y + "karno", veteran).save(tmp_path / "f", rows=False)
    sf.survdiff(Y + "trt", veteran).save(tmp_path / "f", rows=False)
    sf.coxph(Y + "karno", veteran).save(tmp_path / "f", rows=False, times=[90])


def test_a_baseline_at_chosen_times_states_no_counts(veteran, tmp_path):
    sf.coxph(Y + "karno", veteran).save(tmp_path / "f", rows=False, times=[90, 180])
    table = sf.load(tmp_path / "f").survfit({"karno": [60]}).at([90, 180])
    assert table[["n_risk", "n_event", "n_censor"]].isna().all(axis=None)
    assert np.isfinite(table["survival"]).all()


@pytest.mark.parametrize(
    "predict",
    [
        lambda v, new: sf.coxph(Y + "karno", v).survfit(new),
        lambda v, new: sf.coxph(Y + "karno + strata(trt)", v).survfit(new[["karno"]]),
        lambda v, new: sf.pool([sf.coxph(Y + "karno", v)] * 2).survfit(new),
        lambda v, new: sf.pool([sf.crr("Surv(time, status * trt) ~ karno", v)] * 2).survfit(new),
        lambda v, new: sf.survreg(Y + "karno", v).survfit(new),
        lambda v, new: sf.crr("Surv(time, status * trt) ~ karno", v).survfit(new),
        lambda v, new: sf.coxph("Surv(time, factor(status * trt)) ~ karno", v).survfit(new),
        lambda v, new: sf.coxph("Surv(0 * time, time, status) ~ karno", v).survfit(new, id="name"),
    ],
)
def test_no_name_of_a_row_is_in_the_file(predict, veteran, tmp_path):
    names = ["mrn=Smith", "Smith, site=2"]
    curves = predict(veteran, veteran[:2].set_axis(names).assign(name=names))
    curves.save(tmp_path / "f")
    sf.load(tmp_path / "f").save(tmp_path / "f", rows=False)
    assert b"Smith" not in zipfile.ZipFile(tmp_path / "f").read("result.json")
    assert len(set(sf.load(tmp_path / "f").groups)) == len(curves.groups)


def test_a_file_that_was_spoilt_by_hand_is_refused_on_loading(veteran, tmp_path):
    path = tmp_path / "f"
    sf.coxph(Y + "karno", veteran).contrast("karno").save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["result.json"])
    document["objects"][0]["estimates"]["table"] = None
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"result.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    with pytest.raises(sf.StorageError, match="damaged"):
        sf.load(path)
