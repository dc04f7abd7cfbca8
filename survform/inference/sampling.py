"""Where the jackknife's running sums of squares run out of digits."""

from __future__ import annotations

from survform.errors import warn
from survform.numerics import Array

_WIDEST = 1e7  # the relative error of a variance grows as the square of this ratio, times 1e-16


def note_weight_range(weights: Array) -> list[str]:
    """Warn if the weights differ too widely for a curve's robust errors to be trusted."""
    low, high = weights.min(), weights.max()
    if high <= _WIDEST * low:
        return []
    note = (
        f"The weights run from {low:.3g} to {high:.3g}, so the standard errors may be rounding "
        "error where only light rows are at risk. Trim the weights."
    )
    warn(note)
    return [note]
