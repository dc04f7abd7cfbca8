"""``tcut``: categories of something that advances with follow-up, such as age or the date."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

import numpy as np

from survform import limits
from survform.data.values import Dates, Factor, Value, level_label, to_numbers
from survform.errors import listing
from survform.formula.calls import Call, function
from survform.formula.operators import on_one_clock
from survform.formula.parser import Node
from survform.formula.specials import Special

_RUNNING = "tcut as a clock"  # a name that no formula can spell


def is_tcut(node: Node) -> bool:
    return node.kind == "call" and node.value == "tcut"


def as_clock(node: Node) -> Node:
    """A ``tcut`` term in the form that `pyears` evaluates. Its value is the reading at time 0."""
    return replace(node, value=_RUNNING)


@function("tcut")
def _refuse(
    call: Call, x: Value, breaks: Value, labels: Value | None = None, scale: float = 1
) -> NoReturn:
    """``tcut`` anywhere but as a term of `pyears`, where it would be mistaken for ``cut``."""
    raise call.error(
        "tcut() moves subjects between groups as time passes, so it must be a term by itself, in "
        "pyears. For the group at entry use cut(), and to cut follow-up use surv_split."
    )


@function(_RUNNING)
def _tcut(
    call: Call, x: Value, breaks: Value, labels: Value | None = None, scale: float = 1
) -> Special:
    """Each row's clock at entry, with the `breaks` and labels of its categories as options.

    Both are multiplied by `scale`, to put them in the units of the follow-up time.
    """
    if isinstance(x, Dates) or isinstance(breaks, Dates):
        (clock, edges), zone = on_one_clock((x, breaks), (call.subject, call.texts["breaks"]))
        ends = list(Dates(np.nan_to_num(edges), zone).local().to_stamps().astype(str))
    else:
        clock, edges = to_numbers(x, call.subject), to_numbers(breaks, call.texts["breaks"])
        ends = [level_label(edge) for edge in edges.tolist()]
    if not 2 <= len(edges) <= limits.RANGE_LENGTH or not (np.diff(edges) > 0).all():
        raise call.error(f"breaks must be two or more increasing values, not {listing(ends)}.")
    if not scale > 0:
        raise call.error(f"scale must be positive, not {scale:g}.")
    names = [f"{low}+ thru {high}" for low, high in zip(ends, ends[1:], strict=False)]
    if labels is not None:
        given = Factor.of(labels, "labels")
        n_distinct = len(set(given.codes.tolist()) - {-1})
        if not len(given) == n_distinct == len(names):
            raise call.error(f"the breaks make {len(names)} groups. Give each its own label.")
        names = [given.labels[code] for code in given.codes]
    # One starting value for all rows, as in tcut(0, ...), cuts the follow-up time itself.
    variable = "time" if len(x) == 1 < call.n_rows else call.subject
    options = {"variable": variable, "edges": edges * scale, "labels": names}
    if len(x) == 1:
        clock = np.resize(clock, call.n_rows)
    return Special(clock * scale, options)
