"""Counting the subjects and events in parts of a fit's rows, for its tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from survform.base.contract import Regression
from survform.base.row_sets import RowSet, members
from survform.formula.headcount import Headcount, Roster


def roster_of(fit: Regression) -> Roster:
    """The fitted rows, with the event that is modelled and the weights as the fit took them."""
    return fit.model.frame.roster(fit._event_mask, fit.model.sample.heads.from_weights)


def count_each(fit: Regression, sets: Sequence[RowSet]) -> list[Headcount[float]]:
    """The numbers of subjects and events in each of some sets of the fitted rows."""
    if fit.model._partitions is not None and sets:
        return fit.model._partitions.count(fit, sets)
    return [roster_of(fit)[mask].count() for mask in members(fit, sets)] if sets else []


def count_column(counts: Sequence[float | None]) -> Any:
    """A column of counts, in which None is missing. It holds integers if all are whole."""
    whole = all(count is None or float(count).is_integer() for count in counts)
    return pd.array(counts, "Int64" if whole else "Float64")
