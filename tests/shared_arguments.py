"""The text of the arguments that many functions share, written once.

A docstring describes its own arguments. `complete` adds those below that are in the signature, so
that help() and the manual show them all.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable

_ENTRY = re.compile(r"^(?=\S)", re.MULTILINE)
_HEADING = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_PARAMETERS = "Parameters\n----------\n"

_SHARED = """\
formula : str
    An R formula, such as ``"Surv(time, status) ~ age + sex"``.
data : DataFrame or dict
    The columns that the formula names: a pandas, polars or Arrow table. It is never changed.
weights : str or array_like, optional
    A weight for each row: a column, an expression or an array. Whole numbers count repeated rows.
    Where there is a robust variance, it may also be a `Counts`, `Survey` or `Propensity`.
subset : str or array_like of bool, optional
    The rows to use, such as ``"age > 60"``.
missing : {"drop", "raise"}
    Whether rows with a missing value are dropped and counted, or refused.
context : dict, optional
    Values and functions, by name, that the formula may use besides the columns.
id : str or array_like, optional
    The subject of each row, where a subject has several.
cluster : str or array_like, optional
    The independent unit of each row, such as a family or a hospital. It makes the variance robust.
robust : bool, optional
    Whether to use the sandwich variance. By default it is used where the rows are not independent
    observations, as with clusters or sampling weights.
init : array_like, optional
    Starting values of the coefficients.
maxiter : int
    The most iterations to take.
endog : Surv
    The response.
exog : DataFrame or array_like, optional
    The covariates, with a row for each of the response's.
**rows
    Arrays with a value for each row: `weights`, `subset`, `strata`, `offset`, `id` or `cluster`.
newdata : DataFrame, optional
    The covariates to predict for, in the columns that the formula names.
times : float or array_like
    The times at which to give the estimates, in the unit of the response.
probs : float or array_like
    The shares that have had the event, such as 0.5 for the median.
alpha : float
    One minus the confidence level: 0.05 gives 95% limits.
conf_type : str
    The scale on which the limits are symmetric: "log", "log-log", "plain", "logit" or "arcsin".
alternative : {"two-sided", "less", "greater"}
    The alternative hypothesis.
seed : int, optional
    Fixes the random draws, whatever `n_jobs` is.
n_jobs : int
    The number of threads, or -1 for all cores.
progress : bool
    Whether to draw a progress bar.
ax : matplotlib.axes.Axes, optional
    Where to draw. By default a new figure is made.
"""


def _entries(text: str) -> dict[str, str]:
    """Each entry of a Parameters section, under its first name."""
    found = (entry.rstrip() + "\n" for entry in _ENTRY.split(text) if entry.strip())
    return {re.split(r"[\s,]", entry.lstrip("*"), maxsplit=1)[0]: entry for entry in found}


SHARED = _entries(_SHARED)


def complete(doc: str | None, names: Iterable[str]) -> str | None:
    """The docstring with an entry for each of `names` that has one, in their order."""
    if not doc or SHARED.keys().isdisjoint(names := list(names)):
        return doc
    intro, *sections = _HEADING.split(inspect.cleandoc(doc) + "\n\n")
    own = sections.pop(0) if sections and sections[0].startswith(_PARAMETERS) else ""
    entries = _entries(own.removeprefix(_PARAMETERS))
    together = {
        name.strip() for e in entries.values() for name in re.split(" :|\n", e)[0].split(",")
    }
    listed = [entries.pop(k, "" if k in together else SHARED.get(k, "")) for k in names]
    return (
        "".join([intro, _PARAMETERS, *listed, *entries.values(), "\n", *sections]).rstrip() + "\n"
    )
