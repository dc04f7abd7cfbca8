"""Saved results open again, with the answers that they gave when their files were written."""

import copy
import importlib
import io
import json
import pickle
import pkgutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from scipy import stats

import survform as sf
from survform import storage
from survform.base.result import Result
from tests.saved import catalogue
from tests.saved.catalogue import FOLDER, FUNCTIONS, answers
from tests.support import close

Y = "Surv(time, status) ~ "
pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
CURRENT = FOLDER / f"v{storage.VERSION}"
SURVEY_DF = 21  # the catalogue's survey has 23 units in 2 strata, and its fit one coefficient


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("result.json"))


def expected(folder):
    """The answers that were recorded beside the files of one format, by the name of each file."""
    if folder.name == "v1":
        return json.loads((folder / "answers.json").read_text())
    written = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
    if folder.name == "v2":
        for label in ("survey_cox", "survey_cox-no-rows"):
            written[label] = on_students_t(written[label], SURVEY_DF)
    return written


def on_students_t(want, df):
    """The answers of a survey's fit that were written with normal intervals, corrected to t."""
    multiplier = stats.t.isf(0.025, df)
    estimate, std_err, statistic = want["estimates"][:3]
    ends = [estimate - multiplier * std_err, estimate + multiplier * std_err]
    pvalue = 2 * stats.t.sf(abs(statistic), df)
    corrected = {"estimates": [estimate, std_err, statistic, pvalue, *ends]}
    if "intervals" in want:
        rows = np.reshape(want["intervals"], (-1, 5))  # time, survival, its error, and log limits
        survival, factor = rows[:, 1], np.exp(multiplier * rows[:, 2] / rows[:, 1])
        rows[:, 3], rows[:, 4] = survival / factor, np.minimum(survival * factor, 1)
        corrected["intervals"] = rows.ravel()
    return want | corrected


def same_answers(got, want):
    assert set(got) >= set(want)
    for name, values in want.items():
        close(got[name], values, 1e-5, 1e-8)


FILES = [
    pytest.param(folder / f"{label}.survform", want, id=f"{folder.name}-{label}")
    for folder in sorted(FOLDER.glob("v*"))
    for label, want in sorted(expected(folder).items())
]


@pytest.mark.parametrize(("path", "want"), FILES)
def test_a_file_of_any_version_gives_its_recorded_answers(path, want):
    result = sf.load(path, FUNCTIONS)
    assert str(result)
    same_answers(answers(result), want)


def test_a_loaded_result_answers_as_before_and_the_schema_lists_all_of_it(tmp_path):
    for name, result in catalogue.results().items():
        want = answers(result)
        path = tmp_path / name
        same_answers(answers(pickle.loads(pickle.dumps(result))), want)
        for rows in catalogue.ways(result):
            result.save(path, rows=rows)
            loaded = sf.load(path, FUNCTIONS)
            if name == "cox_path" and not rows:  # the subjects' ids are left out on purpose
                loaded.groups = result.groups
            assert str(loaded) == str(result), name
            kept = {k: want[k] for k in ("estimates", "wald", "predict", "survival") if k in want}
            same_answers(answers(sf.load(path, FUNCTIONS)), kept)
            unlisted = [(o["kind"], *o["extra"]) for o in document(path)["objects"] if "extra" in o]
            assert not unlisted, "add these to storage/records.toml"


def test_old_files_can_be_saved_again():
    for label, want in expected(FOLDER / "v1").items():
        result = sf.load(FOLDER / f"v1/{label}.survform", FUNCTIONS)
        saved, functions = storage.to_bytes(result)
        assert not any("extra" in entry for entry in document(io.BytesIO(saved))["objects"]), label
        same_answers(answers(storage.from_bytes(saved, functions)), want)


def test_every_kind_of_result_has_a_file():
    for module in pkgutil.walk_packages(sf.__path__, "survform."):
        importlib.import_module(module.name)

    def leaves(cls):
        children = [c for c in cls.__subclasses__() if c.__module__.startswith("survform.")]
        return {leaf for child in children for leaf in leaves(child)} if children else {cls}

    saved = {o["kind"] for path in CURRENT.glob("*.survform") for o in document(path)["objects"]}
    old = {"TracedCurves", "MixtureCurves"}
    on_workers = {"_PartitionFit"}
    assert {cls.__name__ for cls in leaves(Result)} - old - on_workers <= saved


@pytest.mark.parametrize(
    "function", [sf.coxph, sf.survreg, sf.crr, sf.transreg, sf.addreg, sf.aftreg, sf.survfit]
)
def test_without_rows_no_array_has_a_value_for_each_row(function, tmp_path, veteran):
    data = veteran.set_axis([f"patient {k}" for k in range(137)])
    result = function(Y + "trt + cluster(name)", data.assign(name=data.index))
    result.save(tmp_path / "f", rows=False)
    assert "patient" not in json.dumps(document(tmp_path / "f"))
    with np.load(tmp_path / "f") as arrays:
        assert all(137 not in np.shape(arrays[name]) for name in arrays)


def test_unused_columns_are_not_saved(tmp_path, veteran):
    fit = sf.coxph(Y + "karno", veteran.assign(secret="hidden"), context={"other": "hidden"})
    # These read other columns, which must not then count as used by the fit.
    fit.update(". ~ . + age")
    fit.plot_residuals(against="diagtime")
    fit.save(tmp_path / "f")
    text = json.dumps(document(tmp_path / "f"))
    assert not any(word in text for word in ("secret", "hidden", '"age"', "diagtime"))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=137, tz="Europe/Paris"),
        pd.MultiIndex.from_product([["a"], range(137)], names=["x", "y"]),
        pd.CategoricalIndex(["a"] * 137),
        pd.date_range("2020", periods=137, tz=tz.tzoffset(None, 3600)),
        pd.Index(pd.date_range("2020", periods=137).date),
        pd.period_range("2020", periods=137, freq="M"),
    ],
)
def test_the_index_survives(index, veteran):
    fit = sf.coxph(Y + "karno", veteran.set_axis(index))
    back = pickle.loads(pickle.dumps(fit)).residuals().index
    assert type(back) is type(index) and list(back) == list(index)


def test_a_deep_copy_can_still_add_terms(veteran):
    fit = sf.coxph(Y + "karno", veteran)
    close(copy.deepcopy(fit).add1("age"), fit.add1("age"))


def test_a_deep_copy_of_any_result_prints_as_the_original():
    for name, result in catalogue.results().items():
        assert str(copy.deepcopy(result)) == str(result), name


def test_functions_are_asked_for_by_name():
    with pytest.raises(sf.StorageError, match="context=.*half"):
        sf.load(CURRENT / "cox_context.survform").predict(catalogue.NEW)


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    source = CURRENT / "cox_arrays.survform"
    whole = source.read_bytes()
    want = answers(sf.load(source))
    path = tmp_path / "f"
    # At each of 60 places, cut the file short, and then flip the bits of one byte.
    for at in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:at])
        with pytest.raises(sf.StorageError, match="damaged"):
            sf.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 255]) + whole[at + 1 :])
        try:
            assert sf.load(path).summary_frame().to_numpy().ravel().tolist() == want["estimates"]
        except sf.StorageError:
            continue


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "newer"), ({"objects": [{"kind": "Popen"}]}, "not a result")],
)
def test_foreign_files_are_refused(change, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "f", "w") as archive:
        archive.writestr("result.json", json.dumps(document(CURRENT / "test.survform") | change))
    with pytest.raises(sf.StorageError, match=message):
        sf.load(tmp_path / "f")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    result = sf.load(CURRENT / "test.survform")
    result.save(tmp_path / "f")
    result.extra = object()
    with pytest.raises(sf.StorageError):
        result.save(tmp_path / "f")
    assert [path.name for path in tmp_path.iterdir()] == ["f"] and sf.load(tmp_path / "f").df == 2


def rewritten(path, change):
    """A copy of a saved fit, after `change` to its members' bytes."""
    with zipfile.ZipFile(CURRENT / "cox_arrays.survform") as source:
        members = {name: source.read(name) for name in source.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in (members | change(members)).items():
            archive.writestr(name, data)
    return path


def huge_header(members):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
    )
    return {"0.npy": header.getvalue()}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda m: {"result.json": m["result.json"].replace(b'"converged": true, ', b"")},
            "converged",
        ),
        (huge_header, "claims the shape"),
        (lambda m: {"0.npy": bytes(10**8)}, "would expand"),
    ],
)
def test_structure_and_sizes_are_checked_first(change, message, tmp_path):
    assert sf.load(rewritten(tmp_path / "f", lambda m: {})).terms == ["karno"]
    with pytest.raises(sf.StorageError, match=message):
        sf.load(rewritten(tmp_path / "f", change))


def test_saving_again_keeps_the_mode_and_the_link(tmp_path, veteran):
    fit = sf.coxph(Y + "karno + age", veteran)
    path, link = tmp_path / "f", tmp_path / "link"
    fit.save(path)
    path.chmod(0o600)
    link.symlink_to(path)
    fit.update(". ~ age").save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert sf.load(path).terms == ["age"]


def test_a_note_attached_to_a_fit_is_kept(veteran):
    fit = sf.coxph(Y + "karno", veteran)
    fit.study = "VA lung"
    assert pickle.loads(pickle.dumps(fit)).study == "VA lung"


def recovered(path, x):
    """How many rows of x come back from differencing any saved totals and means."""
    with np.load(path) as file:
        arrays = [file[name] for name in file if name != "result.json"]
    rows = set()
    for mean in (a.reshape(len(a), -1) for a in arrays if a.ndim > 1 and a.dtype == float):
        for total in (a for a in arrays if a.shape == mean.shape[:1] and mean.shape[1] == 3):
            with np.errstate(all="ignore"):
                left = np.diff(total[:, None] * mean, axis=0) / np.diff(total)[:, None]
            rows |= set(np.flatnonzero(np.isclose(x[:, None], left).all(axis=2).any(axis=1)))
    return len(rows)


@pytest.mark.parametrize("verb", ["coxph", "crr"])
def test_a_baseline_at_few_times_gives_no_rows_back(verb, tmp_path, veteran):
    names = ["karno", "age", "diagtime"]
    times = [30, 90, 180]
    path = tmp_path / "f"
    fit = getattr(sf, verb)(Y + " + ".join(names), veteran)
    x = veteran[names].to_numpy()
    with pytest.warns(sf.SurvformWarning, match="gives back"):
        fit.save(path, rows=False)
    assert recovered(path, x) > 50
    fit.save(path, rows=False, times=times)
    assert recovered(path, x) == 0
    with np.load(path) as file:
        assert max(file[name].size for name in file if name != "result.json") < 100
    kind = "survival" if verb == "coxph" else "cif"
    loaded = sf.load(path)
    close(*(f.get_prediction(veteran[:4], kind, times=times) for f in (loaded, fit)))
    assert str(loaded) == str(fit)
    with pytest.raises(sf.SurvformError, match="180.* only"):
        loaded.predict(veteran[:4], kind, times=[45])


@pytest.mark.parametrize("verb", ["aareg", "addreg", "aftreg", "transreg"])
def test_robust_curves_without_rows_keep_their_values(verb, tmp_path, veteran):
    fit = getattr(sf, verb)(Y + "karno", veteran, cluster=veteran.index // 4)
    curves = fit.survfit(veteran[:2])
    fit.survfit(veteran[:2]).save(tmp_path / "f", rows=False)
    loaded = sf.load(tmp_path / "f")
    assert str(loaded) == str(curves)
    pd.testing.assert_frame_equal(loaded.at([30, 90]), curves.at([30, 90]))
    if verb != "transreg":
        close(loaded.rmst(90)["rmst"], curves.rmst(90)["rmst"])
