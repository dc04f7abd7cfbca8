"""The residuals of a Cox fit (Therneau, Grambsch and Fleming 1990), each linear in the rows.

With d a row's event indicator, e its expected events, and V the variance of the estimates b:

    martingale  d - e                  coxsnell   e
    deviance    Poisson's, of d and e  partial    the martingale residual plus each term
    score       the row's share of the score
    dfbeta      the score residual times V; dfbetas divides that by the standard errors
    schoenfeld  at each event, x less the mean of x in its risk set
    scaledsch   that times V and the number of events, plus b
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.base.collapse import collapse_groups, level_index
from survform.data.values import Factor
from survform.errors import OptionError, check_choice, check_flag
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums
from survform.results.regression import poisson_deviance

if TYPE_CHECKING:
    from survform.models.cox.results import CoxResults


KINDS = (
    *("martingale", "deviance", "coxsnell", "score", "schoenfeld", "scaledsch"),
    *("dfbeta", "dfbetas", "partial"),
)


def schoenfeld(engine: PartialLikelihood, beta: Array) -> tuple[Array, Array, Array]:
    """The engine's event rows by stratum and time, their slots, and their (events, p) residuals."""
    order = np.argsort(engine.sets.event_slots, kind="stable")
    rows, slots = engine.sets.event_rows[order], engine.sets.event_slots[order]
    return rows, slots, engine.x[rows] - engine.expected_covariates(beta)[slots]


@np.errstate(all="ignore")  # only a diverged fit overflows, and it has warned
def residuals(fit: CoxResults, kind: str, weighted: bool | None, collapse: Any) -> Any:
    """See `CoxResults.residuals`."""
    check_choice("kind", kind, KINDS)
    weighted = kind.startswith("dfbeta") if weighted is None else check_flag("weighted", weighted)
    frame = fit.model.frame
    units = collapse_groups(fit, collapse)
    if units is not None and kind in ("scaledsch", "partial"):
        raise OptionError(f"{kind!r} residuals cannot be added up. Remove collapse=.")
    if kind in ("schoenfeld", "scaledsch"):
        return _at_events(fit, kind == "scaledsch", weighted, units)
    weights = frame.weights if weighted else np.ones(len(frame))
    index = frame.index if units is None else level_index(units)

    def total(values: Array) -> Array:
        """The rows' `values`, weighted and added up within units, as far as that was asked."""
        if units is not None:
            return group_sums(units.codes, len(index), weights, values)
        return values * weights[:, None]

    if kind in ("score", "dfbeta", "dfbetas"):
        fit._std_errors  # noqa: B018 - an elastic net refuses here
        values = total(fit._weighted_scores() / frame.weights[:, None])
        if kind != "score":
            values = values @ fit._maximum.cov
        if kind == "dfbetas":
            values = ratio(values, np.sqrt(np.diag(fit._maximum.cov)))
        return fit._labelled(values, index, kind)
    if weighted and frame.paths is not None:
        raise OptionError(
            f"Under sf.Censoring a row has no one weight by which to multiply its {kind!r} "
            "residual. Remove weighted=True."
        )
    events, expected = total(np.column_stack([frame.response.event, fit._coxsnell()])).T
    values = expected if kind == "coxsnell" else events - expected
    if kind == "partial":
        return fit.predict(kind="terms").mul(weights, axis=0).add(values, axis=0)
    if kind == "deviance":
        values = poisson_deviance(events, expected)
    return pd.Series(values, index=index, name=kind)


def scaled_schoenfeld(fit: CoxResults, values: Array, n_events: int) -> Array:
    """Grambsch and Therneau's (1994) scaling, with the average variance at every time."""
    return np.asarray(n_events * values @ fit._maximum.cov + fit._beta)


def _at_events(fit: CoxResults, scaled: bool, weighted: bool, units: Factor | None) -> pd.DataFrame:
    """Schoenfeld's residuals, with a row for each event, or for each of `units` that has one."""
    engine = fit._likelihood
    source = None if fit.model._tiled else fit.model._source_rows
    rows, _, values = schoenfeld(engine, fit._beta)
    if weighted:
        values *= engine.weights[rows, None]
    if scaled:
        values = scaled_schoenfeld(fit, values, len(rows))
    rows = rows if source is None else source[rows]
    if units is None:
        return fit._labelled(values, fit.model.frame.index[rows], "")
    codes, groups = pd.factorize(units.codes[rows])
    totals = group_sums(codes, len(groups), np.ones(len(codes)), values)
    return fit._labelled(totals, level_index(units)[groups], "")
