"""`plot_weights`, for every result that can have weights which change over time."""

from __future__ import annotations

from typing import Any

from survform.advice import with_advice
from survform.base.result import Result
from survform.errors import OptionError
from survform.formula.weight_history import WeightHistory
from survform.report.plots.canvas import Canvas
from survform.report.plots.weights import draw_weights


class WithWeightPlot(Result):
    """A result that keeps the `WeightHistory` of its sample, if that has one."""

    _weight_history: WeightHistory | None = None

    def _weights_over_time(self) -> WeightHistory | None:
        """What `plot_weights` draws. A result that is made of others asks them."""
        return self._weight_history

    @with_advice
    def plot_weights(
        self,
        *,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw the estimated weights of those at risk against time, on a log scale.

        It is for weights that change over follow-up, as those of ``Propensity(varying=True)`` and
        `Censoring` do. Stabilised weights should keep a mean near 1 and a modest range. A survey's
        weights are left out of a product, and a pooled result shows its first imputation's.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        Axes
            With the weights' mean, their middle 50% and 90%, and their extremes.

        Examples
        --------
        >>> import survform as sf
        >>> rows = sf.datasets.load("heart")
        >>> weights = sf.Propensity("transplant ~ age", varying=True)
        >>> fit = sf.coxph("Surv(start, stop, event) ~ transplant", rows, id="id", weights=weights)
        >>> fit.plot_weights().get_yscale()
        'log'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, time_unit=time_unit)
        history = self._weights_over_time()
        if history is None:
            raise OptionError(
                "This result has no estimated weights that change over time, as those of "
                "Propensity(varying=True) and Censoring do. For a treatment that is chosen once, "
                "see Propensity(...).balance(data)."
            )
        return canvas.finish(draw_weights(canvas, history))
