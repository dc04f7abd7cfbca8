"""What the regressions on partitions share."""

from __future__ import annotations

from typing import Any

from survform.distributed.frame import SavedAsParent, SpreadFrame
from survform.numerics.newton import MAXITER


class SpreadModel(SavedAsParent):
    """Mixed in before a `LikelihoodModel`. It is saved as that model, without rows."""

    _read: Any = SpreadFrame
    frame: Any

    @property
    def _one_cluster(self) -> bool:
        return self.frame.n_units.get("cluster", self.frame.n_units.get("id")) == 1

    def fit(self, init: Any = None, maxiter: int = MAXITER) -> Any:
        """Fit, and make the summary's tests now, so that it prints once the cluster is gone."""
        fit = super().fit(init, maxiter)  # type: ignore[misc]
        for name in ("llnull", "_null_tests"):
            getattr(fit, name)
        return fit
