"""The API reference shows every public name, and the tables of translations run."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import survform as sf
from docs import redraw, reference_pages
from survform.base.result import Result
from survform.sklearn import SurvivalEstimator

DOCS = Path(__file__).parents[2] / "docs"


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def member_names(cls):
    return {member.name for member in reference_pages.members_of(cls)}


def test_every_public_name_is_on_a_page():
    public = [getattr(sf, name) for name in sf.__all__ if name != "datasets"]
    public += [SurvivalEstimator, sf.datasets.load, sf.datasets.describe, sf.datasets.names]
    shown = list(reference_pages.shown().values())
    assert [item for item in public if item not in shown] == []


def test_nothing_is_on_two_pages():
    paths = [entry["path"] for entry in reference_pages.entries()]
    assert sorted(paths) == sorted(set(paths))


def test_every_kind_of_result_is_shown_or_adds_no_method_to_one_that_is():
    for module in pkgutil.walk_packages(sf.__path__, "survform."):
        importlib.import_module(module.name)
    shown = set(filter(inspect.isclass, reference_pages.shown().values()))
    ours = [cls for cls in descendants(Result) if cls.__module__.startswith("survform.")]
    # A class with subclasses may be only a base. Those of `format1` come only from old files.
    leaves = [cls for cls in ours if not cls.__subclasses__() and "format1" not in cls.__module__]
    missing = [
        cls
        for cls in leaves
        if not any(member_names(cls) <= member_names(base) for base in shown & set(cls.__mro__))
    ]
    assert missing == []


def test_a_class_lists_its_inherited_methods_and_not_its_refusals():
    fit = sf.coxph("Surv(time, status) ~ age", sf.datasets.load("lung"))
    names = member_names(type(fit))
    assert {"basehaz", "hazard_ratios", "predict", "wald_test", "save"} <= names
    assert "t_test_pairwise" not in names


def test_the_index_links_to_every_page():
    linked = re.findall(r"\]\(reference/(.+?)\)", (DOCS / "reference.md").read_text("utf-8"))
    assert sorted(linked) == sorted(page.name for page in DOCS.glob("reference/*.md"))


@pytest.mark.parametrize("page", ["from-stata.md", "from-sas.md"])
def test_each_call_in_a_table_of_translations_runs_without_a_warning(page):
    text = (DOCS / page).read_text("utf-8")
    names = {}
    redraw.printed(redraw.BLOCK.search(text)["code"], names)
    calls = re.findall(r"`((?:sf|fit|curves)\.[^`]+)`", text)
    assert len(calls) > 20
    assert [call for call in calls if eval(call, names) is None] == []
