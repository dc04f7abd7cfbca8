"""The functions of formulas that make factors.

A factor is a code for each row, -1 where it is missing, and a list of levels. The levels are
learned from the fitted data, and new data are put on them by `conform`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from survform import limits
from survform.data.values import Factor, Parts, Value, level_label, to_numbers
from survform.errors import DataError, LengthError, listing, warn
from survform.formula.calls import Call, function
from survform.numerics import Array

_MOST_DESCRIBED = 5000
"""The parts of groups are kept for plots and tables, which could not show more groups than this."""

CONTRASTS = {"Treatment": "treatment", "Sum": "sum", "Poly": "poly", "Helmert": "helmert"}
CONTRASTS |= {f"contr.{name}": name for name in CONTRASTS.values()}
CONTRASTS |= {name: name for name in CONTRASTS.values()}


def conform(value: Value, labels: Sequence[str], name: str) -> Factor:
    """New data on the levels of the fitted data."""
    factor = Factor.of(value, name).used()
    known = set(labels)
    if unseen := [label for label in factor.labels if label not in known]:
        raise DataError(
            f"{name} has the level {listing(unseen)}, which the fitted data did not have. "
            f"Use one of {listing(labels, 12)}."
        )
    return factor.with_levels(labels)


def named(factor: Factor, name: str) -> Factor:
    """The factor with levels such as ``sex=1``."""
    factor = factor.used()
    labels = [f"{name}={level}" for level in factor.labels]
    parts: dict[str, Parts] | None = None
    if len(labels) <= _MOST_DESCRIBED:
        pairs = zip(labels, factor.labels, strict=True)
        parts = {label: ((name, level),) for label, level in pairs}
    return Factor(factor.codes, np.array(labels, dtype=object), parts=parts)


def cross(factors: Sequence[Factor], separator: str = ", ") -> Factor:
    """The combinations that occur, the first factor varying slowest."""
    out = factors[0]
    for factor in factors[1:]:
        size = len(factor.levels)
        known = (out.codes >= 0) & (factor.codes >= 0)
        # Number each pair of levels, keep the numbers that occur, and read the pairs back.
        pairs = Factor.of(np.where(known, out.codes * size + factor.codes, np.nan), "")
        first, second = np.divmod(pairs.levels.astype(np.intp), max(size, 1))
        left, right = np.array(out.labels, dtype=object), np.array(factor.labels, dtype=object)
        labels = left[first] + separator + right[second]
        parts = None
        if out.parts and factor.parts and len(labels) <= _MOST_DESCRIBED:
            halves = zip(labels, left[first], right[second], strict=True)
            parts = {label: out.parts[a] + factor.parts[b] for label, a, b in halves}
        out = Factor(pairs.codes, labels, parts=parts)
    return out


def causes(value: Value, name: str) -> Factor:
    """Codes of competing causes as a factor whose first level, 0, is censoring."""
    factor = Factor.of(to_numbers(value, name), name)
    odd = factor.levels[(factor.levels < 0) | (factor.levels != np.floor(factor.levels))]
    if len(odd) or np.isinf(factor.levels).any():
        raise DataError(
            f"The status {name} holds {listing(odd) or 'Inf'}. Use 0 for censored and 1, 2, ... "
            "for the causes, or a factor whose first level is censoring."
        )
    return factor.with_levels(["0", *([s for s in factor.labels if s != "0"] or ["1"])])


def _labels(call: Call, value: Value) -> list[str]:
    """The elements of an argument such as ``levels=`` as text, without any that are missing."""
    factor = Factor.of(value, call.node.text)
    return [factor.labels[code] for code in factor.codes if code >= 0]


def _relabel(call: Call, factor: Factor, labels: list[str]) -> Factor:
    """The factor with new `labels`. As in R, one label is a prefix, and equal labels merge."""
    if len(labels) == 1 and len(factor.levels) > 1:
        labels = [f"{labels[0]}{k + 1}" for k in range(len(factor.levels))]
    if len(labels) != len(factor.levels):
        raise call.error(
            f"there are {len(labels)} labels for {len(factor.levels)} levels "
            f"({listing(factor.labels)}). Give one for each."
        )
    renamed = replace(factor, levels=np.array(labels, dtype=object))
    return renamed.with_levels(list(dict.fromkeys(labels)))


@function("factor", "as.factor", "ordered", "as.ordered", "droplevels")
def _factor(
    call: Call,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    *,
    ordered: bool | None = None,
) -> Factor:
    """R's ``factor``. It drops unused levels, unless it is ``as.factor`` or `levels` has them."""
    factor = Factor.of(x, call.subject)
    if levels is None:
        with_levels = factor if call.node.value == "as.factor" else factor.used()
        factor = conform(factor, call.remember(lambda: with_levels.labels), call.subject)
    else:
        wanted = _labels(call, levels)
        known = set(wanted)
        if len(known) < len(wanted):
            raise call.error("a level is given twice.")
        left_out = [s for s in factor.used().labels if s not in known]
        if left_out and not call.quiet:
            warn(f"In {call.node.text}: {listing(left_out)} is not a level, so counts as missing.")
        factor = factor.with_levels(wanted)
    if labels is not None:
        factor = _relabel(call, factor, _labels(call, labels))
    if ordered is None and "ordered" not in call.node.value:
        return factor
    ordered = ordered is not False
    return replace(factor, ordered=ordered, contrast="poly" if ordered else None, reference=None)


@function("relevel")
def _relevel(call: Call, x: Value, ref: Value) -> Factor:
    """The factor with the level `ref` first, which makes it the reference."""
    if not isinstance(x, Factor):
        raise call.error(f"{call.subject} is not a factor. Write factor({call.subject}) for it.")
    if x.ordered and x.contrast in (None, "poly") and call.fitting:
        raise call.error(
            f"{call.subject} is ordered, so it has no reference level. Write "
            f"factor({call.subject}, ordered = FALSE) for it."
        )
    labels = call.remember(lambda: x.labels)
    wanted = _labels(call, ref)
    if not isinstance(ref, Factor) and len(wanted) == 1:
        # As in R, a number is a position.
        position = to_numbers(ref, "ref")[0]
        if position not in range(1, len(labels) + 1):
            raise call.error(f"ref={wanted[0]} is a position. For the level, write '{wanted[0]}'.")
        if call.fitting and wanted[0] in labels and labels[int(position) - 1] != wanted[0]:
            warn(
                f"In {call.node.text}: a number is a position, so the reference is "
                f"{labels[int(position) - 1]!r}. For the level, write ref='{wanted[0]}'."
            )
        wanted = [labels[int(position) - 1]]
    if len(wanted) != 1 or wanted[0] not in labels:
        raise call.error(f"ref must be one of {listing(labels, 12)}.")
    return conform(x, wanted + [s for s in labels if s != wanted[0]], call.subject)


@function("C")
def _coded(
    call: Call,
    x: Value,
    contrasts: Value | None = None,
    *,
    base: int | None = None,
    levels: Value | None = None,
) -> Factor:
    """``C(x, Sum)``: a factor with a chosen contrast. `base` is the reference's place, from 1."""
    factor = _factor(call, x, levels)
    contrasts = contrast_named("Treatment") if contrasts is None else contrasts
    if not isinstance(contrasts, Factor) or contrasts.contrast is None:
        raise call.error("the contrast must be Treatment, Sum, Helmert or Poly.")
    reference = contrasts.reference
    if base is not None:
        if not 1 <= base <= len(factor.levels):
            raise call.error(f"base must lie between 1 and {len(factor.levels)}.")
        reference = factor.labels[base - 1]
    if reference is not None and (
        contrasts.contrast != "treatment" or reference not in factor.labels
    ):
        raise call.error(f"a Treatment reference must be one of {listing(factor.labels, 12)}.")
    return replace(factor, contrast=contrasts.contrast, reference=reference)


def contrast_named(name: str, reference: str | None = None) -> Factor:
    """The value of ``Sum`` or ``Treatment("b")``: a factor with a coding and nothing else."""
    return Factor(np.empty(0, np.intp), np.empty(0), contrast=CONTRASTS[name], reference=reference)


@function("Treatment", "Sum", "Poly", "Helmert", "contr.treatment", "contr.sum")
def _contrast(call: Call, reference: Value | None = None) -> Factor:
    """A contrast that is written as a call, such as ``Treatment("b")``."""
    labels = [] if reference is None else _labels(call, reference)
    if reference is not None and len(labels) != 1:
        raise call.error("the reference must be one level.")
    return contrast_named(call.node.value, *labels)


@function("interaction")
def _interaction(call: Call, *values: Value, sep: str = ".", drop: bool = False) -> Factor:
    """A factor of the combinations that occur, the first argument varying fastest.

    Levels without rows are always dropped, so `drop` makes no difference.
    """
    if len({len(value) for value in values}) > 1:
        raise call.error("the arguments must have the same length.", LengthError)
    factors = [Factor.of(value, call.node.text) for value in values]
    codes = cross(factors[::-1]).used().codes
    distinct, rows = np.unique(codes, return_index=True)
    labels = [sep.join(f.labels[f.codes[row]] for f in factors) for row in rows[distinct >= 0]]
    if len(set(labels)) < len(labels):
        raise call.error(f"two combinations get the same label. Use another sep= than {sep!r}.")
    factor = Factor(codes, np.array(labels, dtype=object))
    return conform(factor, call.remember(lambda: labels), call.node.text)


@function("cut")
def _cut(
    call: Call,
    x: Array,
    breaks: Array,
    labels: Value | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Value:
    """R's ``cut``: the interval that holds each value, which is missing outside the breaks."""
    edges = call.remember(lambda: _edges(call, x, breaks))
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if labels is not None and call.texts["labels"] in ("FALSE", "F"):
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = _interval_names(edges, right, include_lowest, dig_lab)
    contrast = "poly" if ordered_result else None
    factor = Factor(codes, np.array(names, dtype=object), ordered_result, contrast=contrast)
    return factor if labels is None else _relabel(call, factor, _labels(call, labels))


def _edges(call: Call, x: Array, breaks: Array) -> Array:
    """The ends of the intervals: the `breaks` in order, or that many intervals of equal width."""
    count = breaks[0] if len(breaks) == 1 else len(breaks) - 1
    fewest = 2 if len(breaks) == 1 else 1
    if not fewest <= count <= limits.BASIS_COLUMNS or np.isnan(breaks).any():
        raise call.error(f"breaks must make between 2 and {limits.BASIS_COLUMNS} intervals.")
    if len(breaks) > 1:
        if len(np.unique(breaks)) < len(breaks):
            raise call.error(f"the breaks {listing(breaks, 12)} repeat. Use fewer.")
        return np.sort(breaks)
    vast = np.finfo(float).max
    low, high = call.known(x).within(-vast, vast).ends
    if not low < high:
        raise call.error(f"{call.subject} does not vary.")
    edges = np.linspace(low, high, int(count) + 1)
    # As R does, move the outer ends out by a thousandth of the range, to take in the extremes.
    edges[[0, -1]] += (high - low) / 1000 * np.array([-1, 1])
    return edges


def _interval_names(edges: Array, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Labels such as ``(40,60]``, with as many more `digits` as it takes to tell the ends apart."""
    # 17 significant digits tell any two floats apart. Adding 0 turns -0 into 0.
    for shown in range(min(max(digits, 1), 17), 18):
        ends = [f"{e + 0:.{shown}g}" if np.isfinite(e) else level_label(float(e)) for e in edges]
        if len(set(ends)) == len(ends):
            break
    opener, closer = "(]" if right else "[)"
    names = [f"{opener}{a},{b}{closer}" for a, b in zip(ends, ends[1:], strict=False)]
    if include_lowest:
        outer = 0 if right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names
