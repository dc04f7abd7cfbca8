"""The rules of docs/architecture.md hold."""

import ast
import graphlib
import pickle
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, Model, Results

import survform as sf
from survform.base.likelihood import LikelihoodModel as OurLikelihoodModel
from survform.formula.frame import Accepts
from survform.numerics.newton import Derivatives
from survform.results.likelihood import LikelihoodResults
from tests.support import close

LAYERS = """errors interchange advice limits progress numerics data storage formula risksets
episodes inference
report base curves prediction effects plotting results models distributed datasets api analysis
sklearn""".split()  # noqa: SIM905
TOOLS = ("prediction", "effects", "plotting", "analysis")
ROOT = Path(sf.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in sorted(ROOT.rglob("*.py"))
    if path != ROOT / "__init__.py"
}
# The methods that may import a later layer when they are called.
THIN = {"plot", "_drawing", "_counted", "_test_note", "plot_fit", "plot_residuals", "_balance"}
THIN |= {"adjusted_curves", "__mul__", "_fit_again", "plot_comparison"}


def imports(node, function=None):
    """Each module of the package that is imported at run time, and the function that does it."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "survform":
        for alias in node.names:
            whole = f"{node.module}.{alias.name}".removeprefix("survform.")
            yield whole if whole in TREES else node.module.removeprefix("survform."), function
    for child in ast.iter_child_nodes(node):
        yield from imports(child, node.name if isinstance(node, ast.FunctionDef) else function)


def rank(module):
    return LAYERS.index(module.partition(".")[0])


def nodes(kind, layers=LAYERS):
    for module, tree in TREES.items():
        if module.partition(".")[0] in layers:
            yield from ((module, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_only_thin_methods_import_a_later_layer():
    upward = [
        (module, target)
        for module, tree in TREES.items()
        for target, function in imports(tree)
        if rank(target) > rank(module) and function not in THIN
    ]
    assert not upward


def test_no_imports_run_in_a_circle():
    graph = {
        module: {target for target, _ in imports(tree) if rank(target) <= rank(module)}
        for module, tree in TREES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_tool_probes_a_fit_or_tests_an_exact_type():
    probe = re.compile(r"(hasattr|getattr)\((type\()?(self|fits?|curves|model|forecast)\b[^,]*, '")
    layers = [layer for layer in LAYERS if layer != "sklearn"]  # which keeps scikit-learn's ways
    calls = [(module, ast.unparse(node)) for module, node in nodes(ast.Call, layers)]
    assert not [(module, text) for module, text in calls if probe.match(text)]
    comparisons = [(module, ast.unparse(node)) for module, node in nodes(ast.Compare, TOOLS)]
    assert not [(module, text) for module, text in comparisons if re.match(r"type\(.*\) is", text)]


def test_no_tool_takes_an_untyped_fit():
    untyped = [
        module
        for module, node in nodes(ast.arg, TOOLS)
        if node.arg == "fit" and node.annotation and ast.unparse(node.annotation) == "Any"
    ]
    assert not untyped


def test_no_function_waits_to_be_grafted_on_to_a_class():
    functions = [(m, f) for m, t in TREES.items() for f in t.body if isinstance(f, ast.FunctionDef)]
    assert not [(m, f.name) for m, f in functions if f.args.args and f.args.args[0].arg == "self"]


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]


def test_nothing_is_evaluated_as_code_or_imported_by_name():
    assert not [m for m, n in nodes(ast.Name) if n.id in ("eval", "exec", "compile", "__import__")]
    by_name = {m for m, node in nodes(ast.Attribute) if node.attr == "import_module"}
    assert by_name == {"storage.schema"}


def test_import_loads_nothing_heavy():
    code = "import sys, survform; print({'scipy', 'statsmodels', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(sf, name).__doc__ for name in sf.__all__)


def test_the_stub_lists_the_public_names():
    tree = ast.parse((ROOT / "__init__.pyi").read_text("utf-8"))
    statements = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    assert sorted(alias.name for node in statements for alias in node.names) == sorted(sf.__all__)


def test_fits_and_models_extend_statsmodels_classes(lung):
    cox, additive = (fitter("Surv(time, status) ~ age", lung) for fitter in (sf.coxph, sf.addreg))
    assert isinstance(additive, Results) and isinstance(additive.model, Model)
    assert isinstance(cox, LikelihoodModelResults) and isinstance(cox.model, LikelihoodModel)


class MyCox(sf.CoxPH):
    pass


class MyWeibull(sf.SurvReg):
    pass


class MyAdditive(sf.LinYing):
    pass


@pytest.mark.parametrize("mine", [MyCox, MyWeibull, MyAdditive])
def test_a_subclass_stays_itself_and_gives_its_parents_numbers(mine, lung):
    fit = mine.from_formula("Surv(time, status) ~ age", lung).fit()
    updated = pickle.loads(pickle.dumps(fit)).update(". ~ . + I(age^2)")
    parent = mine.__base__.from_formula("Surv(time, status) ~ age + I(age^2)", lung).fit()
    assert isinstance(updated.model, mine)
    close(updated.params, parent.params)


class LeastSquares(OurLikelihoodModel):
    """A model with a likelihood and nothing else: normal times, with a variance of 1."""

    _accepts = Accepts("least_squares", terms="intercept")

    def _evaluate(self, beta):
        x = self.exog
        residuals = self.endog.time - x @ beta
        return Derivatives(-residuals @ residuals / 2, residuals @ x, x.T @ x)

    def _results(self, estimate, options):
        return LikelihoodResults(self, estimate, options)


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        ("residuals", sf.OptionError, "has no residuals"),
        ("predict", sf.OptionError, "makes no predictions"),
        ("influence", NotImplementedError, "LeastSquares to define _row_scores"),
    ],
)
def test_a_model_with_only_a_likelihood_says_what_it_lacks(lung, method, error, message):
    fit = LeastSquares.from_formula("Surv(time / 365, status) ~ sex", lung).fit()
    with pytest.raises(error, match=message):
        getattr(fit, method)()


CHAIN = """
import survform as sf
fit = sf.coxph("Surv(time, status) ~ age", sf.datasets.load("lung"))
curves = fit.update(". ~ . + sex").survfit({"age": [60], "sex": [1]})
reveal_type(fit)
reveal_type(curves)
reveal_type(curves.rmst)
"""


@pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "2.4.0",
    reason="the annotations are checked against NumPy 2.4's, and those of earlier ones differ",
)
def test_the_examples_type_check_and_each_step_of_a_chain_has_its_type(tmp_path):
    (tmp_path / "chain.py").write_text(CHAIN)
    project = Path(__file__).parents[1]
    command = [sys.executable, "-m", "mypy", "survform", "examples", tmp_path / "chain.py"]
    checked = subprocess.run(command, cwd=project, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
    fit, curves, rmst = re.findall(r'Revealed type is "(.*)"', checked.stdout)
    assert fit.endswith(".CoxResults") and curves.endswith(".PredictedCurves") and "tau" in rmst
