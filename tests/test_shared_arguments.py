"""An argument that many functions share is described in the same words by all of them."""

import ast
import re
import textwrap
from pathlib import Path

import pytest

import survform as sf

SHARED = """\
formula : str
    An R formula, such as ``"Surv(time, status) ~ age + sex"``.
data : DataFrame or dict
    A pandas, polars or Arrow table with the formula's variables. It is not modified.
weights : str or array_like, optional
    Case weights: a column, an expression or an array. Whole numbers are taken as frequency weights.
    To say what the weights are, pass a `Counts` (frequency weights), a `Survey` (sampling weights)
    or a `Propensity` (IPTW).
subset : str or array_like of bool, optional
    The rows to use, such as ``"age > 60"``.
missing : {"drop", "raise"}
    "drop" leaves out the rows with a missing value, and "raise" makes them an error.
context : dict, optional
    Values and functions, by name, that the formula may use besides the columns.
id : str or array_like, optional
    The subject's identifier, for data in which a subject has several rows.
cluster : str or array_like, optional
    The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
robust : bool, optional
    Whether to use the robust (sandwich) variance. By default it is used if the rows are not
    independent observations, as with clusters or sampling weights.
init : array_like, optional
    Starting values of the coefficients.
maxiter : int
    The maximum number of iterations.
endog : Surv
    The response.
exog : DataFrame or array_like, optional
    The covariates, with a row for each of the response's.
newdata : DataFrame, optional
    The covariates to predict for, in the columns that the formula names.
times : float or array_like
    The times at which to give the estimates, in the unit of the response.
probs : float or array_like
    The proportions that have had the event, such as 0.5 for the median.
alpha : float
    One minus the confidence level: 0.05 gives 95% confidence intervals.
conf_type : str
    The scale on which the confidence intervals are computed: "log", "log-log", "plain", "logit" or
    "arcsin".
seed : int, optional
    Fixes the random draws, whatever `n_jobs` is.
n_jobs : int
    The number of threads, or -1 for all cores.
progress : bool
    Whether to draw a progress bar.
ax : matplotlib.axes.Axes, optional
    Where to draw. By default a new figure is made.
"""


def entries(text):
    """The description under each heading of a Parameters section, without its line breaks."""
    parts = (entry.partition("\n") for entry in re.split(r"(?m)^(?=\S)", text) if entry.strip())
    return {heading: " ".join(body.split()) for heading, _, body in parts}


def documented():
    for path in Path(sf.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                text = ast.get_docstring(node) or ""
                section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
                yield f"{path.name}:{node.name}", entries(textwrap.dedent(section))


DOCUMENTED = list(documented())


@pytest.mark.parametrize(("heading", "common"), entries(SHARED).items())
def test_a_description_that_begins_as_the_common_one_contains_it(heading, common):
    # A function may describe the argument in its own way, but a copy must not drift.
    opening = common[:70]
    copies = {name: each[heading] for name, each in DOCUMENTED if heading in each}
    copies = {name: text for name, text in copies.items() if text.startswith(opening)}
    assert copies
    assert not [name for name, text in copies.items() if not text.startswith(common)]
