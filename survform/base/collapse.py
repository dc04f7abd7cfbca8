"""The groups within which residuals are added up."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.row_values import row_values
from survform.data.values import Factor
from survform.errors import DataError, OptionError, listing


def level_index(factor: Factor) -> pd.Index:
    """The levels, with whole numbers as integers."""
    levels = factor.levels
    # Past 2**53 every float is whole, and no longer stands for one integer.
    whole = levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and not (levels % 1).any()
    return pd.Index(levels.astype(np.int64) if whole else levels)


def collapse_groups(fit: Regression, collapse: Any) -> Factor | None:
    """Each fitted row's group: none for False, and the `id` or else the cluster for True.

    Otherwise `collapse` is a column's name, an expression, or a value for each row, either of the
    data or of those that were used.
    """
    frame = fit.model.frame
    if isinstance(collapse, bool | np.bool_):
        units = frame.groups.get("id", frame.groups.get("cluster"))
        if collapse and units is None:
            raise OptionError(
                "collapse=True adds up each subject's rows. Fit with id= or cluster=, or name the "
                "groups, as in collapse='id'."
            )
        return units if collapse else None
    if not (isinstance(collapse, str) or pd.api.types.is_list_like(collapse)):
        raise OptionError(
            f"collapse={collapse!r} must be True or False, a column's name, or each row's group."
        )
    groups = Factor.of(row_values(fit, collapse), "collapse").used()
    if (unknown := groups.codes < 0).any():
        raise DataError(
            f"collapse= is missing at index {listing(frame.index[unknown][:6])}. Give each row "
            "a group."
        )
    return groups
