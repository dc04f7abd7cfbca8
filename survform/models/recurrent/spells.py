"""The rows of recurrent events: a subject's spells at risk, and the death that may end them."""

from __future__ import annotations

import numpy as np

from survform.data.values import Factor
from survform.errors import DataError, OptionError, listing, warn
from survform.formula.frame import ModelFrame
from survform.formula.request import Request
from survform.formula.weighting import levels_at
from survform.numerics import Array

_YES = ("1", "TRUE")
_NO = ("0", "FALSE")


def deaths(frame: ModelFrame) -> Array:
    """Which rows end in the terminal event. None does, if there is no ``terminal=``."""
    terminal = frame.groups.get("terminal")
    if terminal is None:
        return np.zeros(len(frame), bool)
    others = [label for label in terminal.labels if label.upper() not in (*_YES, *_NO)]
    if others:
        raise DataError(
            f"terminal= has the value(s) {listing(others)}, but must be true (or 1) on the rows "
            "that end in death, and false (or 0) on the rest. Name the code for death, as in "
            "terminal='status == 2'."
        )
    return np.array([label.upper() in _YES for label in terminal.labels])[terminal.codes]


def check_spells(frame: ModelFrame, function: str) -> None:
    """Refuse rows that cannot be subjects' histories, and warn if all stop at an event."""
    response = frame.response
    needed = {"id"} if "terminal" in frame.groups else {"id", "cluster"}
    if response.entry is None or needed.isdisjoint(frame.groups):
        raise OptionError(
            f"{function} needs each subject's intervals at risk: write the response as "
            "Surv(start, stop, event), and name the subject with id=."
        )
    subject = frame.groups.get("id")
    if subject is None:
        return
    order = np.lexsort((response.time, subject.codes))
    codes = subject.codes[order]
    start = response.entry[order]
    stop = response.time[order]
    goes_on = codes[1:] == codes[:-1]
    overlap = goes_on & (start[1:] <= stop[:-1] if response.closed else start[1:] < stop[:-1])
    if overlap.any():
        raise DataError(
            f"The rows of id {listing(subject.levels[np.unique(codes[1:][overlap])])} overlap in "
            "time, so it would be at risk twice. Start each row where the one before it stops."
        )
    died = deaths(frame)[order]
    revived = goes_on & died[:-1]
    if revived.any():
        raise DataError(
            f"id {listing(subject.levels[np.unique(codes[1:][revived])])} has rows after its "
            "terminal event. terminal= must be true only on the row that ends in death. If the "
            "column marks all the rows of those who died, add the time, as in "
            "terminal='died == 1 & stop == last_time'."
        )
    is_last = np.append(~goes_on, True)
    if (response.event[order] & ~died)[is_last].all():
        warn(
            "Every subject's last row ends in an event. If follow-up went on, add a censored row "
            "for the rest of it, or the mean will be too high."
        )


def warn_of_lost_spells(request: Request, frame: ModelFrame) -> None:
    """Warn if missing values took some of a subject's rows, and with them its death or events."""
    if "terminal" not in frame.groups or not frame.sample.n_missing:
        return
    ids = request.row_argument("id")
    assert ids is not None
    subject = Factor.of(ids, "id")
    lost = np.isin(subject.codes, subject.codes[frame.positions])
    lost[frame.positions] = False
    if request.subset is not None:
        lost &= request.subset == 1
    if lost.any():
        warn(
            f"{lost.sum():,} row(s) of id {levels_at(subject, lost)} have a missing value and were "
            "dropped, while their other rows were kept. Events and deaths in those rows are lost, "
            "which can bias the mean. Fill in the values (terminal= is 0 where there is no death), "
            "or leave out the whole subject."
        )
