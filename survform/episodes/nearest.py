"""`neardate`: each subject's record that is nearest in time, on one side of a date."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.data.values import Dates, Factor, Value, read_column, to_numbers
from survform.errors import DataError, OptionError, check_choice, listing, warn
from survform.formula.operators import on_one_clock
from survform.numerics import Array
from survform.numerics.segments import Segments


@with_advice
def neardate(
    id1: Any, id2: Any, y1: Any, y2: Any, best: str = "after", nomatch: int | None = None
) -> pd.Series:
    """Match each row to the same subject's nearest date in another table, as R's ``neardate``.

    Parameters
    ----------
    id1, id2 : array_like
        The subject of each row of the first table, and of the second, such as one of blood tests.
    y1, y2 : array_like
        The date, or any number, of each of those rows.
    best : {"after", "prior"}
        "after" finds the first row on or after the date, and "prior" the last on or before it.
    nomatch : int, optional
        The value for a row without a match; by default it is missing.

    Returns
    -------
    Series
        Positions in the second table, **counting from 0**, indexed like `id1`. A row whose subject
        or date is missing matches nothing.

    Examples
    --------
    >>> import pandas as pd
    >>> import survform as sf
    >>> tests = pd.DataFrame({"id": [1, 1, 2], "day": [3, 9, 8], "level": [4.1, 5.2, 3.3]})
    >>> latest = sf.neardate([1, 2], tests["id"], [10, 5], tests["day"], best="prior")
    >>> tests["level"].reset_index(drop=True).reindex(latest).tolist()
    [5.2, nan]
    """
    after = check_choice("best", best, ("after", "prior")) == "after"
    if nomatch is not None and (isinstance(nomatch, bool) or not isinstance(nomatch, int)):
        raise OptionError(f"nomatch={nomatch!r} must be a whole number, or None.")
    names = ("id1", "id2", "y1", "y2")
    first, second, *dates = map(read_column, (id1, id2, y1, y2), names)
    wanted, time = _on_one_scale(*dates)
    for k, (ids, times) in enumerate([(first, wanted), (second, time)], 1):
        if len(ids) != len(times):
            raise DataError(f"id{k} has {len(ids)} values, but y{k} has {len(times)}.")
    subjects = Factor.of(first, "id1").used()
    others = Factor.of(second, "id2").used()
    owner = others.with_levels(subjects.labels).codes
    if len(subjects.levels) and len(others.levels) and (owner < 0).all():
        warn(
            f"id1 ({listing(subjects.labels, 3)}) and id2 ({listing(others.labels, 3)}) have no "
            "subject in common. Check that they are written alike."
        )

    # Sort the second table by subject and time, and search each subject's part of it.
    usable = np.flatnonzero((owner >= 0) & ~np.isnan(time))
    order = usable[np.lexsort((time[usable], owner[usable]))]
    records = Segments.from_sizes(np.bincount(owner[order], minlength=len(subjects.levels)))
    rows = np.flatnonzero((subjects.codes >= 0) & ~np.isnan(wanted))
    subject = subjects.codes[rows]
    if after:
        place = records.search(time[order], subject, wanted[rows], "left")
    else:
        place = records.search(time[order], subject, wanted[rows], "right") - 1
    matched = (place >= records.starts[subject]) & (place < records.stops[subject])
    positions = np.full(len(first), np.nan if nomatch is None else float(nomatch))
    positions[rows[matched]] = order[place[matched]]
    index = id1.index if isinstance(id1, pd.Series) else None
    return pd.Series(positions, index, name="position").astype("Int64")


def _on_one_scale(first: Value, second: Value) -> list[Array]:
    """Both columns of times as numbers that can be compared. Dates count in days."""
    if isinstance(first, Dates | Factor) or isinstance(second, Dates | Factor):
        return on_one_clock((first, second), ("y1", "y2"))[0]
    return [to_numbers(first, "y1"), to_numbers(second, "y2")]
