"""What the regressions on partitions share."""

from __future__ import annotations

import copy
from typing import Any, Self

from survform.distributed.frame import DaskFrame
from survform.numerics.newton import MAXITER
from survform.storage.absent import Withheld


class DaskModel:
    """Mixed in before a `LikelihoodModel`. It is saved as that model, without rows."""

    _read: Any = DaskFrame
    frame: Any

    def fit(self, init: Any = None, maxiter: int = MAXITER, **options: Any) -> Any:
        """Fit, and make the summary's tests now, so that it prints once the cluster is gone."""
        fit = super().fit(init, maxiter, **options)  # type: ignore[misc]
        # Reading a cached property computes it.
        for name in ("llnull", "_null_tests"):
            getattr(fit, name)
        return fit

    def _as_saved(self, rows: bool) -> Self:
        saved = copy.copy(self)
        vars(saved)["request"] = Withheld()
        return saved
