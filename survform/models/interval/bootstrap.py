"""The sample behind a nonparametric estimate, and its Bayesian bootstrap (Rubin 1981).

Each replicate gives every independent unit an exponential weight. No row ever drops out, so the
cells stay as they are, and an estimate that exists in the sample exists in every replicate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform.errors import ConvergenceWarning, warn
from survform.models.interval.cells import CellRuns, Cells
from survform.models.interval.npmle import maximum
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.progress import track

_BATCH_ROWS = 8_000
"""Small replicates are solved together, up to this many rows, to share the cost of Python calls."""
_QUIET_ROWS = 500_000
"""The rows in all replicates past which the wait is long enough for a progress bar."""


@dataclass(frozen=True)
class CurveReader:
    """How hazards on cells become the rows of a table of curves.

    Row k of the table, in group ``groups.ids[k]``, comes after the cells below ``through[k]``.
    Only the `counted` cells are after the start time.
    """

    cells: Cells
    counted: Array
    groups: Segments
    through: Array

    def read(self, hazard: Array) -> Array:
        """From (m, B) hazards, (2, rows, B): survival, and the cumulative hazard.

        A single time adds its hazard, as in Nelson-Aalen. An interval adds minus the log of the
        chance of surviving it, unless that is infinite.
        """
        strata = self.cells.strata
        hazard = hazard * self.counted[:, None]
        wide = (self.cells.left < self.cells.right)[:, None] & (hazard < 1)
        steps = np.where(wide, -np.log1p(-hazard * wide), hazard)
        place = self.groups.ids, self.through
        survival = strata.before(strata.product_limit(hazard), *place, 1.0)
        return np.array([survival, strata.before(strata.cumsum(steps), *place)])


@dataclass(frozen=True)
class CurveResampler:
    """What is needed to estimate the curves again with random weights.

    Row i of the data is row ``pattern[i]`` of `runs`. `jumps` is the sample's solution, from which
    each search starts, and `lengths` the cells' times if sampling was length-biased.
    `units` numbers each row's independent unit, and is None if the weights are counts of
    independent rows.
    """

    runs: CellRuns
    pattern: Array
    weights: Array
    units: Array | None
    lengths: Array | None
    jumps: Array
    reader: CurveReader

    def is_slow(self, n_boot: int) -> bool:
        """Whether so many replicates would keep the user waiting."""
        return len(self.runs) * n_boot > _QUIET_ROWS

    def _draw(self, rng: np.random.Generator) -> Array:
        """One replicate's weight for each of `runs`."""
        if self.units is None:  # the sum of k exponential weights is a gamma of shape k
            return rng.gamma(np.bincount(self.pattern, self.weights))
        factors = rng.exponential(size=self.units.max() + 1)
        return np.bincount(self.pattern, self.weights * factors[self.units])

    def replicates(self, n_boot: int, seed: int) -> Array:
        """(2, rows, B), as `CurveReader.read` gives them, for the replicates that converged."""
        rng = np.random.default_rng(seed)
        width = max(1, _BATCH_ROWS // len(self.runs))
        sizes = np.diff(np.append(np.arange(0, n_boot, width), n_boot)).tolist()
        batches = []
        for size in track(sizes, "Bootstrap", self.is_slow(n_boot)):
            batches += self._solve(np.array([self._draw(rng) for _ in range(size)]))
        values = np.concatenate([np.empty((2, len(self.reader.through), 0)), *batches], axis=2)
        if lost := n_boot - values.shape[2]:
            warn(
                f"{lost} of {n_boot} bootstrap replicates did not converge and were left out, so "
                "the standard errors may be too small.",
                ConvergenceWarning,
            )
        return values

    def _solve(self, weights: Array) -> list[Array]:
        """The curves for each row of `weights`, solved as the strata of one problem. If that fails
        they are solved one by one, so that only those at fault are lost."""
        size = len(weights)
        lengths = None if self.lengths is None else np.tile(self.lengths, size)
        best = maximum(self.runs.tiled(size), weights.ravel(), lengths, np.tile(self.jumps, size))
        if best.converged:
            return [self.reader.read(best.hazard.reshape(size, -1).T)]
        return [] if size == 1 else [one for row in weights for one in self._solve(row[None])]
