"""The base of every regression model."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from statsmodels.base.model import Model as StatsmodelsModel

from survform.advice import unknown_argument, within_memory
from survform.base.partitioned import PartitionedRows
from survform.data.response import Surv
from survform.errors import OptionError, check_flag, listing, warn
from survform.formula.design import Term
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.headcount import check_units
from survform.formula.request import Request
from survform.inference.sampling.variance import Sampling, described
from survform.numerics import Array

_ROW_ARGUMENTS = ("weights", "subset", "missing", "context", "id", "cluster")

_LARGE_STRATUM = 50
"""From this many units in a stratum, a sandwich is too small by 2% at most, which is ignored."""


class Model(StatsmodelsModel):
    """A regression on a model frame.

    A subclass sets `_accepts`, passes what it does not use on to this constructor, records its
    other arguments in `options` under the names that its function gives them, and defines `fit`.
    """

    _accepts: ClassVar[Accepts]
    """The responses and special terms that the model can handle. The frame refuses the rest."""
    _coding_note: str | None = None
    """Why a combination of coefficients depends on how the formula codes them, if it does."""
    _row_arguments: ClassVar[tuple[str, ...]] = _ROW_ARGUMENTS
    """The arguments that go into the `Request`, and not to the constructor."""
    _robust_for: ClassVar[tuple[str, ...]] = ("sampling_weights", "recurrent")
    """The properties of a frame that, like clusters, call for a robust variance."""
    _takes_designs: ClassVar[bool] = True
    """Whether all its variances come from `_sampling`, and so can be those of a survey."""
    _read: Any = staticmethod(model_frame)
    """What turns a request into a frame. A model on Dask partitions has another."""
    _partitions: PartitionedRows | None = None
    """How tools reach the rows, if they are in the partitions of a Dask DataFrame."""

    @within_memory
    def __init__(
        self,
        endog: Surv | Request,
        exog: Any = None,
        *,
        accepts: Accepts | None = None,
        parts: Mapping[str, str | None] | None = None,
        _frame: ModelFrame | None = None,
        **rows: Any,
    ) -> None:
        # statsmodels' constructor is skipped: it copies the data and searches it for a constant.
        accepts = replace(accepts or self._accepts, designs=self._takes_designs)
        if unknown := [k for k in rows if k not in (*self._row_arguments, "strata", "offset")]:
            # The subclass's options stand between (endog, exog) and its ** parameter.
            options = list(inspect.signature(type(self)).parameters)[2:-1]
            known = [*options, *self._row_arguments]
            raise unknown_argument(type(self).__name__, unknown[0], known)
        if isinstance(endog, Request):
            if rows:
                raise OptionError(f"With a formula, write {next(iter(rows))}(...) in the formula.")
            self.request = endog
        else:
            intercept = accepts.terms == "intercept"
            self.request = Request.from_arrays(endog, exog, intercept=intercept, **rows)
        self.frame: ModelFrame = (
            self._read(self.request, accepts, parts) if _frame is None else _frame
        )
        self.recipe = self.frame.recipe
        self.sample = self.frame.sample
        self.verb = accepts.verb
        self.options: dict[str, Any] = {}
        self.robust = False

    @classmethod
    def from_formula(cls, formula: str, data: Any, **arguments: Any) -> Self:
        """Build the model from an R formula, without fitting it.

        Parameters
        ----------
        formula : str
            An R formula, such as ``"Surv(time, status) ~ age + sex"``.
        data : DataFrame or dict
            A table with the formula's variables.
        **arguments
            The keywords of the model's function, such as `weights` or `ties` for `coxph`. Those
            that steer the fitting, such as `init` and `maxiter`, go to `fit`.

        Returns
        -------
        Model
            Its `fit` method gives the results.

        Examples
        --------
        >>> import survform as sf
        >>> sf.CoxPH.from_formula("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        <CoxPH: Surv(time, status) ~ age + sex>
        """
        request, options = cls._read_call(formula, data, arguments)
        return cls(request, **options)

    @classmethod
    def _read_call(
        cls, formula: str, data: Any, arguments: Mapping[str, Any]
    ) -> tuple[Request, dict[str, Any]]:
        """The request that a call stands for, and the arguments that are not part of it."""
        rows = {k: v for k, v in arguments.items() if k in cls._row_arguments}
        others = {k: v for k, v in arguments.items() if k not in rows}
        return Request(formula, data, **rows), others

    def fit(self) -> Any:
        """Estimate the parameters.

        Returns
        -------
        regression result
            The same as that of the model's function.

        Examples
        --------
        >>> import survform as sf
        >>> sf.CoxPH.from_formula("Surv(time, status) ~ sex", sf.datasets.load("lung")).fit().nobs
        228
        """
        raise NotImplementedError

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        """The fit of another call to this model's own class. It is what `update` runs.

        `arguments` holds those of the rows, of the constructor and of `fit` together.
        """
        return self._fit_request(*self._read_call(formula, data, arguments))

    def _fit_request(self, request: Request, arguments: Mapping[str, Any]) -> Any:
        """Build a model of this class from a request, and fit it."""
        fit_keywords = inspect.signature(self.fit).parameters
        steering = {k: v for k, v in arguments.items() if k in fit_keywords}
        options = {k: v for k, v in arguments.items() if k not in steering}
        return type(self)(request, **options).fit(**steering)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self.sample.formula

    @property
    def endog(self) -> Surv:
        """The response of the rows used."""
        return self.frame.response

    @property
    def exog(self) -> Array:
        """The design matrix, read-only."""
        view = self.frame.exog.view()
        view.flags.writeable = False
        return view

    @property
    def endog_names(self) -> str:
        return self.recipe.formula.partition(" ~ ")[0]

    @property
    def exog_names(self) -> list[str]:
        """The name of each parameter."""
        return list(self.recipe.designs[""].column_names)

    @property
    def term_columns(self) -> dict[str, Array]:
        """The parameters of each term. Together they are "all covariates" in a global test."""
        return {term.label: term.columns for term in self.recipe.designs[""].terms}

    def _covariates_at(self, x: Array, times: Array) -> Array | None:
        """The covariates of each row of `x` at its time; None if no effect varies with time."""
        return None

    @property
    def _hazard_ratio_columns(self) -> list[str] | None:
        """If the hazard ratio of a tvc() is not linear in the parameters, the columns it reads."""
        return None

    def _log_hazards(
        self, beta: Array, terms: list[Term], table: Mapping[str, Any], times: Array
    ) -> tuple[Array, Array]:
        """For such a ratio: each row's log hazard at its time, and the gradient by `beta`.

        `table` has the `_hazard_ratio_columns`, and the columns of `terms`.
        """
        raise NotImplementedError

    def _copies_of(self, term: Term) -> Array:
        """(copies, columns): the parameters that multiply each of a term's design columns.

        There is one copy, unless the effect has a part for each period or transition.
        """
        return self.term_columns[term.label].reshape(-1, len(term.columns))

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        raise OptionError("Fit the model first, and use the result's predict().")

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        """This model, with its options and its design, on a `frame` made of some of its `rows`."""
        return type(self)(request, _frame=frame, **self.options)

    @cached_property
    def _sampling(self) -> Sampling:
        """What turns the rows' influence into a variance."""
        return Sampling.of(self.frame, self.robust)

    @property
    def _counts(self) -> Array:
        """How many observations each row stands for."""
        counted = not self.robust or self.sample.declared == "counts"
        return self.frame.weights if counted else np.ones(len(self.frame))

    def _choose_robust(
        self, robust: bool | None, default: bool = False, counted: bool = False
    ) -> bool:
        """Whether to use a sandwich variance. It is decided here for every model.

        With `counted`, a bare column of weights holds counts even so.
        """
        clustered = "cluster" in self.frame.groups
        default |= clustered or self.sample.designed
        default |= any(getattr(self.frame, sign) for sign in self._robust_for)
        chosen = default if robust is None else check_flag("robust", robust)
        if self.sample.designed and not chosen:
            raise OptionError(
                "Survey, propensity and censoring weights always get a robust variance, which "
                "accounts for their design. Remove robust=False."
            )
        if clustered and not chosen:
            raise OptionError("Clusters matter only to a robust variance. Remove robust=False.")
        sample = described(self.frame, counted or not chosen)
        self.sample = replace(
            self.sample, weight_facts=sample.weight_facts, headcount=sample.headcount
        )
        if chosen and sample.n_clusters == 1:  # as in some of the rows of a frame that had more
            check_units(1, "clusters")
        if chosen and not clustered and "id" in self.frame.groups:
            check_units(sample.heads.subjects, "subjects")
        if chosen and isinstance(self.frame, ModelFrame):
            self._check_small_strata()
        return chosen

    @property
    def _small_strata(self) -> Array:
        """The rows of small strata that the independent units cut apart.

        Scores within a stratum of m rows are measured from its own means, so a sandwich of them
        is too small by a share of about 1 / m. One of K whole strata is off by about 1 / K.
        """
        frame = self.frame
        if frame.strata is None or self._accepts.terms != "baseline":
            return np.zeros(len(frame), bool)
        strata = frame.strata.codes
        units = np.arange(len(frame)) if frame.units is None else frame.units
        home = np.zeros(units.max() + 1, np.intp)  # each unit's stratum
        home[units] = strata
        if (home[units] != strata).any():  # the units cross the strata
            return np.zeros(len(frame), bool)
        counts = frame.units is None and not frame.sampling_weights
        sizes = np.bincount(home, frame.weights if counts else None)
        # Clustering by stratum would do better where 1 / K is less than 1 / m.
        small = (sizes > 1) & (sizes < min(len(sizes), _LARGE_STRATUM))
        return np.asarray(small[strata])

    def _check_small_strata(self) -> None:
        """Warn if most rows are in strata so small that they bias a robust variance."""
        if self._small_strata.mean() > 0.5:
            warn(
                "The strata are small, so a robust variance that takes their rows as independent "
                "is too small, as it is in R. Give the stratum as cluster= too."
            )

    def _note_aliased(self, free: Array) -> list[str]:
        """Warn of the parameters that cannot be estimated, and return the note for the summary."""
        if free.all():
            return []
        names = listing(np.array(self.exog_names, dtype=object)[~free], 12)
        note = (
            f"{names} cannot be estimated and is given as NaN: it is constant, or a combination "
            "of earlier columns (collinear), in the rows that carry information. Remove it from "
            "the formula."
        )
        warn(note)
        return [note]
