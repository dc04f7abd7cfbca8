"""Event rates per unit of time at risk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform.data.arguments import read_time
from survform.errors import DataError, OptionError, check_alpha
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.habits import advising
from survform.numerics import ratio

_ACCEPTS = Accepts(
    "pyears", "curves", ("strata",), ("entry",), merge_ties=False, needs_events=False
)


@advising
def pyears(
    formula: str,
    data: Any,
    *,
    scale: float = 1,
    alpha: float = 0.05,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Events, time at risk and their rate, by group: `group n events time rate lower upper`.

    Time is divided by `scale` (365.25 turns days into years). The limits are exact for a Poisson
    count (Garwood 1936), so weights must be counts. For rates by period, use `surv_split` first.
    """
    if not (scale := read_time(scale, "scale")) > 0:
        raise OptionError(f"scale={scale:g} must be positive.")
    tail = check_alpha(alpha) / 2
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    frame = model_frame(request, _ACCEPTS)
    if frame.fractional_weights:
        raise DataError("Poisson limits need weights that are whole counts. Round or remove them.")
    response, group = frame.response, frame.groups["group"]
    exposure = response.time - (0 if response.entry is None else response.entry)
    time = np.bincount(group.codes, frame.weights * exposure) / scale
    events = np.bincount(group.codes, frame.weights * response.event)
    lower = np.where(events > 0, special.gammaincinv(np.maximum(events, 1), tail), 0.0)
    counts = {"rate": events, "lower": lower, "upper": special.gammainccinv(events + 1, tail)}
    table = {"group": group.labels, "n": np.bincount(group.codes), "events": events, "time": time}
    return pd.DataFrame(
        table | {name: ratio(count, time, np.nan) for name, count in counts.items()}
    )
