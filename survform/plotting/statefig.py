"""`statefig`: the states of a multi-state model, and the transitions between them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.errors import OptionError, check_flag, listing
from survform.numerics import Array
from survform.report.labels import flat_labels
from survform.report.plots.canvas import Canvas
from survform.report.plots.states import draw_states
from survform.report.table import format_count

_MOST_STATES = 30
"""More boxes than this cannot be read on one page."""


@with_advice
def statefig(
    layout: Any = None,
    connect: Any = None,
    *,
    counts: bool | None = None,
    labels: Any = None,
    ax: Any = None,
    title: Any = None,
    figsize: Any = None,
) -> Any:
    """Draw the state diagram of a multi-state model: boxes, and arrows with their counts.

    Parameters
    ----------
    layout : list of int or array, optional
        The number of states in each column, from left to right; a one-column matrix of the number
        in each row, from the top; or a row of (x, y) between 0 and 1 for each state. By default a
        state goes to the right of those that lead to it. Without a layout, `connect` may come
        first.
    connect : result or DataFrame
        Multi-state curves, a multi-state Cox fit, or a table with the states
        that are left as its rows, and those that are entered as its columns. As in R, a square
        table may instead hold 0 for no arrow, 1 for a straight one, and 1 + d for an arc, to the
        left if d is positive.
    counts : bool, optional
        Whether the table holds counts, to write on the arrows. By default it does if it is a
        result's, or is not square, or has a number above 2.
    labels : dict, optional
        Names for the states.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    title : str, optional
        The title of the figure.
    figsize : pair of float, optional
        The width and the height of a new figure, in inches.

    Returns
    -------
    Axes
        Its coordinates run from 0 to 1.

    Examples
    --------
    >>> import survform as sf
    >>> states = sf.survfit("Surv(etime, factor(cause)) ~ 1", sf.datasets.load("mgus2"))
    >>> ax = sf.statefig(states, labels={"(s0)": "MGUS", "1": "Myeloma", "2": "Death"})
    >>> [text.get_text() for text in ax.texts]
    ['MGUS', 'Myeloma', 'Death', '115', '860']
    """
    canvas = Canvas(ax, title, figsize=figsize)
    if connect is None:
        layout, connect = None, layout
    table, observed = _read_connections(connect)
    states, matrix = list(table.index), table.to_numpy()
    counted = bool(observed or matrix.max() > 2 or counts is True)
    written = counted if counts is None else check_flag("counts", counts)
    if labels is not None and not isinstance(labels, Mapping):
        raise OptionError("labels must be a dict, as in labels={'(s0)': 'Entry'}.")
    names = flat_labels(labels)
    if strangers := [state for state in names if state not in states]:
        raise OptionError(f"labels= has {listing(strangers)}. Use some of {listing(states, 12)}.")
    # Each arrow's bend, or None to leave that to the drawing, and its text.
    arrows = {
        (a, b): (
            None if counted or matrix[a, b] == 1 else (matrix[a, b] - 1) / 2,
            format_count(matrix[a, b]) if written else "",
        )
        for a, b in np.argwhere(matrix > 0).tolist()
        if a != b
    }
    texts = [names.get(state, state) for state in states]
    if written:
        for k in np.flatnonzero(np.diag(matrix)):
            texts[k] += f" ({format_count(matrix[k, k])} repeats)"
    places = _by_depth(matrix > 0) if layout is None else _read_layout(layout, len(states))
    return canvas.finish(draw_states(texts, places, arrows, canvas))


def _read_connections(connect: Any) -> tuple[pd.DataFrame, bool]:
    """A square table, and whether it surely holds counts."""
    table = getattr(connect, "transitions", connect)
    observed = table is not connect
    if not isinstance(table, pd.DataFrame):
        raise OptionError(
            "statefig needs multi-state curves from survfit, a multi-state Cox fit, or a DataFrame "
            f"of transitions whose index and columns name the states, not a {type(table).__name__}."
        )
    table = table.rename(index=str, columns=str)
    observed |= set(table.index) != set(table.columns)
    table = table.drop(columns="(censored)", errors="ignore")
    states = list(dict.fromkeys([*table.index, *table.columns]))
    order = list(getattr(connect, "states", states))
    states = order if set(states) <= set(order) else states
    numeric = all(map(pd.api.types.is_numeric_dtype, table.dtypes))
    if not (numeric and table.index.is_unique and table.columns.is_unique):
        raise OptionError("connect must hold numbers, with one row and one column for a state.")
    table = table.reindex(index=states, columns=states).astype(float).fillna(0.0)
    if not 0 < len(states) <= _MOST_STATES or not ((table >= 0) & (table < np.inf)).all(axis=None):
        raise OptionError(f"connect must have 1 to {_MOST_STATES} states, and no negative number.")
    return table, observed


def _read_layout(layout: Any, size: int) -> Array:
    """The (x, y) of each of `size` states, from any of the forms of `layout`."""
    try:
        given = np.asarray(layout, dtype=float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.shape == (size, 2) and ((given >= 0) & (given <= 1)).all():
        if len(np.unique(given, axis=0)) < size:
            raise OptionError("layout puts two states in one place. Give each its own (x, y).")
        return given
    sizes = given.ravel()
    whole = given.ndim == 1 or (given.ndim == 2 and 1 in given.shape)
    if not whole or sizes.sum() != size or (sizes < 1).any() or (sizes % 1).any():
        raise OptionError(
            f"layout must be the numbers of states in each column, which add up to {size}, or "
            f"{size} rows of (x, y) between 0 and 1."
        )
    places = _in_columns(np.arange(len(sizes)).repeat(sizes.astype(int)))
    return 1 - places[:, ::-1] if given.ndim == 2 and len(given) > 1 else places


def _in_columns(column: Array) -> Array:
    """Each state's (x, y), evenly spread in its `column`."""
    rank = pd.Series(column).groupby(column).cumcount().to_numpy()
    x, y = (column + 0.5) / (column.max() + 1), (rank + 0.5) / np.bincount(column)[column]
    return np.column_stack([x, 1 - y])


def _by_depth(linked: Array) -> Array:
    """The default (x, y) of each state: one column past the furthest of those that lead to it.

    Among states that can each be reached from the other, only arrows to a later state count.
    """
    k = len(linked)
    reaches = np.linalg.matrix_power(linked | np.eye(k, dtype=bool), k)
    onwards = linked & (~reaches.T | np.triu(reaches & reaches.T, 1))
    depth = np.zeros(k, int)
    for _ in range(k):
        depth = np.where(onwards, depth[:, None] + 1, 0).max(axis=0)
    places = _in_columns(depth)
    in_one_line = k > 2 and depth.max() == k - 1
    order = np.argsort(depth)
    skips_a_state = np.triu(linked[np.ix_(order, order)], 2).any()
    if in_one_line and skips_a_state:
        # In one line, an arrow that skips a state would go through it.
        places[:, 1] = np.where(depth % 2, 0.75, 0.25)
    return places
