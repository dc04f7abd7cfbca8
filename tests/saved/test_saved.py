import copy
import importlib
import json
import pickle
import pkgutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform import storage
from survform.core.result import Result
from tests.saved import catalogue
from tests.saved.catalogue import FOLDER, FUNCTIONS, answers
from tests.support import close

Y = "Surv(time, status) ~ "
pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
CURRENT = FOLDER / f"v{storage.VERSION}"


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("result.json"))


def same_answers(got, want):
    assert set(got) >= set(want)
    for name, values in want.items():
        close(got[name], values, 1e-5, 1e-8)


@pytest.mark.parametrize("folder", sorted(FOLDER.glob("v*")), ids=lambda path: path.name)
def test_files_of_every_version_open(folder):
    for label, want in json.loads((folder / "answers.json").read_text()).items():
        result = sf.load(folder / f"{label}.survform", FUNCTIONS)
        assert str(result), label
        same_answers(answers(result), want)


def test_round_trips_and_the_format_has_not_drifted(tmp_path):
    def layout(path):
        return {(name, *sorted(state)) for name, state in document(path)["objects"]}

    for name, result in catalogue.results().items():
        want, path = answers(result), tmp_path / name
        same_answers(answers(pickle.loads(pickle.dumps(result))), want)
        result.save(path, rows=False)
        assert str(sf.load(path, FUNCTIONS)) == str(result), name
        kept = {
            key: want[key] for key in ("estimates", "wald", "predict", "survival") if key in want
        }
        same_answers(answers(sf.load(path, FUNCTIONS)), kept)
        advice = f"{name} is saved differently: raise storage.VERSION and add a migration"
        assert layout(path) == layout(CURRENT / f"{name}-no-rows.survform"), advice
        result.save(path)
        assert layout(path) == layout(CURRENT / f"{name}.survform"), advice


def test_every_kind_of_result_has_a_file():
    for module in pkgutil.walk_packages(sf.__path__, "survform."):
        importlib.import_module(module.name)
    kinds = {
        n for n, c in storage._CLASSES.items() if issubclass(c, Result) and not c.__subclasses__()
    }
    saved = {name for path in CURRENT.glob("*.survform") for name, _ in document(path)["objects"]}
    assert kinds <= saved


def test_without_rows_no_array_has_a_value_for_each_row(tmp_path, veteran):
    data = veteran.set_axis([f"patient {k}" for k in range(137)])
    for verb in (sf.coxph, sf.survreg, sf.crr, sf.transreg, sf.addreg, sf.aftreg, sf.survfit):
        verb(Y + "trt + cluster(name)", data.assign(name=data.index)).save(
            tmp_path / "f", rows=False
        )
        assert "patient" not in json.dumps(document(tmp_path / "f")), verb
        with np.load(tmp_path / "f") as arrays:
            assert all(137 not in np.shape(arrays[name]) for name in arrays), verb


def test_unused_columns_are_not_saved(tmp_path, veteran):
    fit = sf.coxph(Y + "karno", veteran.assign(secret="hidden"), context={"other": "hidden"})
    fit.update(". ~ . + age"), fit.plot_residuals(against="diagtime")
    fit.save(tmp_path / "f")
    text = json.dumps(document(tmp_path / "f"))
    assert not any(word in text for word in ("secret", "hidden", '"age"', "diagtime"))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=137, tz="Europe/Paris"),
        pd.MultiIndex.from_product([["a"], range(137)], names=["x", "y"]),
        pd.CategoricalIndex(["a"] * 137),
    ],
)
def test_the_index_survives(index, veteran):
    fit = sf.coxph(Y + "karno", veteran.set_axis(index))
    assert pickle.loads(pickle.dumps(fit)).residuals().index.equals(index)


def test_a_deep_copy_can_still_add_terms(veteran):
    fit = sf.coxph(Y + "karno", veteran)
    close(copy.deepcopy(fit).add1("age"), fit.add1("age"))
    for name, result in catalogue.results().items():
        assert str(copy.deepcopy(result)) == str(result), name


def test_functions_are_asked_for_by_name():
    with pytest.raises(sf.StorageError, match="context=.*half"):
        sf.load(CURRENT / "cox_context.survform").predict(catalogue.NEW)


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    source, path = CURRENT / "cox_arrays.survform", tmp_path / "f"
    whole, want = source.read_bytes(), answers(sf.load(source))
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
    [({"version": 99}, "newer"), ({"objects": [["Popen", {}]]}, "not a result")],
)
def test_foreign_files_are_refused(change, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "f", "w") as archive:
        archive.writestr("result.json", json.dumps(document(CURRENT / "test.survform") | change))
    with pytest.raises(sf.StorageError, match=message):
        sf.load(tmp_path / "f")


def test_migrations_run_in_order(monkeypatch):
    version = storage.VERSION
    monkeypatch.setattr(storage, "VERSION", version + 1)
    monkeypatch.setitem(storage.MIGRATIONS, version, lambda name, state: (name, state | {"new": 1}))
    assert sf.load(CURRENT / "test.survform").new == 1


def test_a_failed_save_leaves_the_old_file(tmp_path):
    result = sf.load(CURRENT / "test.survform")
    result.save(tmp_path / "f")
    result.extra = object()
    with pytest.raises(sf.StorageError):
        result.save(tmp_path / "f")
    assert [path.name for path in tmp_path.iterdir()] == ["f"] and sf.load(tmp_path / "f").df == 2
