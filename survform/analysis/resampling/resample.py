"""Refitting a model on resamples of its own independent units, which share its design."""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.base.contract import Regression
from survform.base.fit_columns import FitColumns, weight_columns
from survform.data.values import Factor
from survform.errors import OptionError
from survform.formula.evaluate import special_name
from survform.formula.parser import names_in
from survform.formula.selection import Evaluated
from survform.formula.terms import expand
from survform.numerics import Array
from survform.numerics.segments import Segments, lies_within
from survform.numerics.sorting import order_of


class Resampler:
    """The rows of a fit by unit: clusters, frailty groups, subjects, matched sets, or rows.

    Whole weights of independent rows are counts, and it is then the people counted who are drawn.

    Attributes
    ----------
    name : what the units are: "cluster", "frailty", "id", "strata" or "row".
    units, size : each row's unit, and the number of units.
    counts : the number of people in each row, if it is they who are drawn.
    weighting : the propensity model, if the weights are to be estimated again in each resample.
    nested : the codes of each grouping that lies within the units, such as subjects in clusters.
    order : the rows in order of time.
    """

    def __init__(self, fit: Regression) -> None:
        self.fit = fit
        model = fit.model
        frame = self.frame = model.frame
        sampling = fit._curve_sampling  # a fit that has no one set of rows refuses here
        design = model.request.weighting if model.sample.designed else None
        self.weighting = None if design is None else design._for_used_rows()
        factors = () if self.weighting is None else self.weighting._factors
        if not all(factor._can_resample for factor in factors):
            raise OptionError(
                "Resampling the rows would ignore the design of the survey, for which the fit's "
                "standard errors already account. Use those, or refit with each replicate weight."
            )
        if model.sample.declared == "counts" and (frame.fractional_weights or "id" in frame.groups):
            raise OptionError(
                "Resampling draws the people whom sf.Counts counts, so it needs whole counts and "
                "no id=. Round them, or write the rows out."
            )
        self.name = next((k for k in ("cluster", "frailty", "id") if k in frame.groups), "row")
        self.units = np.arange(len(frame.weights)) if frame.units is None else frame.units
        # Strata that are matched sets, or mostly as small, are drawn whole: drawing their rows
        # would leave many without a comparison. Clusters that hold them whole already serve.
        matched = fit._traits.matched or model._small_strata.mean() > 0.5
        whole = self.name == "cluster" and lies_within(frame.stratum_codes, self.units)
        if frame.strata is not None and matched and not whole:
            self.name = "strata"
            self.units = frame.stratum_codes
        self.size = int(self.units.max()) + 1
        counted = self.name == "row" and frame.sample.weighted and not frame.fractional_weights
        self.counts = frame.weights if counted and sampling.counts is not None else None
        # What lies within units is numbered afresh in each copy of one.
        roles: dict[str, Factor] = {
            k: frame.groups[k] for k in ("cluster", "frailty", "id") if k in frame.groups
        }
        if frame.strata is not None:
            roles["strata"] = frame.strata
        self.nested = {
            k: v.codes
            for k, v in roles.items()
            if self.name != "row" and lies_within(v.codes, self.units)
        }
        self.order = order_of(frame.response.time)

    def draw(self, rng: np.random.Generator) -> Array:
        """How many times each unit is in one bootstrap sample."""
        if self.counts is not None:
            return rng.multinomial(int(self.counts.sum()), self.counts / self.counts.sum())
        return np.bincount(rng.integers(self.size, size=self.size), minlength=self.size)

    def without(self, left_out: Array) -> Array:
        """How many times each unit is in the sample without those `left_out`."""
        return (1 if self.counts is None else self.counts.astype(int)) * ~left_out

    def refit(self, copies: Array) -> Any:
        """The fit to so many `copies` of each unit. Rows go in order of time, to spare a sort."""
        frame = self.frame
        repeats = copies[self.units[self.order]]
        rows = self.order.repeat(repeats if self.counts is None else repeats > 0)
        changes: dict[str, Any] = {"positions": np.arange(len(rows))}
        fresh: dict[str, Factor] = {}
        if self.nested:
            # Each pair of an old code and the number of the copy is a new level.
            number = Segments.from_sizes(repeats).counting_from(np.zeros(len(repeats), int))
            fresh = {
                k: Factor.of(codes[rows] * float(repeats.max()) + number, k)
                for k, codes in self.nested.items()
            }
            changes["groups"] = {k: fresh.get(k) or v[rows] for k, v in frame.groups.items()}
            if "strata" in fresh:
                changes["strata"] = fresh["strata"]
        per_row: dict[str, Any] = {
            k: v for k, v in fresh.items() if k in self.fit.model.request.per_row
        }
        if self.counts is not None:
            changes["weights"] = per_row["weights"] = copies[rows].astype(float)
        if self.weighting is not None:
            per_row["weights"] = self.weighting
        request = self.fit.model.request.take(
            frame.positions[rows], self._columns(fresh), **per_row
        )
        if self.weighting is not None:  # the weights are estimated again, from this sample
            evaluated = Evaluated(request, {"": request.expanded})
            weighed = self.weighting._weigh(evaluated, np.arange(len(rows)))
            changes |= {
                "weights": weighed.weights,
                "scheme": weighed.scheme,
                "paths": weighed.paths,
            }
            request.release()
        part = frame.take(rows, order=np.arange(len(rows)), **changes)
        return self.fit._refit(self.fit.model._with_rows(request, part, rows))

    def _columns(self, fresh: dict[str, Factor]) -> dict[str, Factor]:
        """The columns behind the specials that are numbered afresh, for a refit's `update`.

        A column that is also a covariate, or behind the weights, must keep its values.
        """
        nodes = (
            [v for term in expand(self.frame.recipe.formula).terms for v in term] if fresh else []
        )
        covariates = {name for v in nodes if special_name(v) not in fresh for name in names_in(v)}
        model = self.fit.model
        covariates.update(weight_columns(model), *FitColumns.of(model.recipe).side.values())
        firsts = {names_in(v)[0]: role for v in nodes if (role := special_name(v)) in fresh}
        return {name: fresh[role] for name, role in firsts.items() if name not in covariates}
