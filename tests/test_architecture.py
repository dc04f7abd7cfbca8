import ast
import subprocess
import sys
from pathlib import Path

from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, Model, Results

import survform as sf

LAYERS = """errors docstrings habits limits progress numerics data storage formula risksets
inference report core tools episodes models distributed datasets api sklearn""".split()  # noqa: SIM905
ROOT = Path(sf.__file__).parent


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("survform."))


def test_each_layer_imports_only_those_before_it():
    migrations = {ROOT / "storage/version1.py", ROOT / "curves/format1.py"}  # loaded on demand
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"} - migrations:
        layer = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        later = [name for name in imported_layers(path) if LAYERS.index(name) > layer]
        if "def _fit_again" in path.read_text("utf-8"):  # update() may need another class
            later = [name for name in later if name != "api"]
        assert not later, f"{path} imports {later}"


def test_the_tools_import_no_model():
    for path in (ROOT / "tools").rglob("*.py"):
        assert not {"models", "distributed", "api"} & set(imported_layers(path)), path


def test_nothing_is_evaluated_as_code():
    for path in ROOT.rglob("*.py"):
        names = {n.id for n in ast.walk(ast.parse(path.read_text("utf-8"))) if hasattr(n, "id")}
        assert not names & {"eval", "exec", "compile", "__import__"}, path


def test_import_loads_nothing_heavy():
    code = "import sys, survform; print({'scipy', 'statsmodels', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(sf, name).__doc__ for name in sf.__all__)


def test_the_stub_lists_the_public_names():
    tree = ast.parse((ROOT / "__init__.pyi").read_text("utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    assert sorted(alias.name for node in imports for alias in node.names) == sorted(sf.__all__)


def test_fits_and_models_extend_statsmodels_classes(lung):
    cox, additive = (fitter("Surv(time, status) ~ age", lung) for fitter in (sf.coxph, sf.addreg))
    assert isinstance(additive, Results) and isinstance(additive.model, Model)
    assert isinstance(cox, LikelihoodModelResults) and isinstance(cox.model, LikelihoodModel)
