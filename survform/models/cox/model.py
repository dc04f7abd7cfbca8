"""The Cox model's class."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from survform import limits
from survform.advice import within_memory
from survform.base.likelihood import Estimate
from survform.base.penalties import PenalizableModel, initial_penalty
from survform.data.columns import is_partitioned
from survform.errors import DataError, OptionError, check_choice, check_flag, check_texts
from survform.formula.design import Term
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.formula.specials import SPECIALS
from survform.models.cox.frailty.few_groups import note_few_groups
from survform.models.cox.frailty.shared import FrailtyProfile
from survform.models.cox.likelihood.discrete import DiscreteLikelihood
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.cox.likelihood.firth import firth_likelihood
from survform.models.cox.likelihood.head_start import head_start
from survform.models.cox.likelihood.marginal import MarginalLikelihood
from survform.models.cox.penalized import path, regularized
from survform.models.cox.penalized.fitting import fit_penalized, frailty_method
from survform.models.cox.results import CoxResults
from survform.models.cox.time_varying import effects as time_effects
from survform.models.cox.time_varying.likelihood import VaryingLikelihood, worth_tiling
from survform.models.cox.time_varying.model import ModelInTime
from survform.models.cox.trend import PartitionedRiskSets
from survform.numerics import Array
from survform.numerics.linalg import group_sums, independent_columns
from survform.numerics.newton import MAXITER, Derivatives, Optimum, maximize
from survform.risksets import RiskSets
from survform.risksets.varying import weighted_sets

TIES = ("efron", "breslow", "exact", "marginal")
_EXACT = {"exact": DiscreteLikelihood, "marginal": MarginalLikelihood}


class CoxPH(ModelInTime, PenalizableModel):
    """Cox's proportional hazards model, h(t | x) = h0(t) exp(x'b).

    `coxph` builds and fits it in one step. Use the class to fit from arrays, or for the elastic
    net. Build it with `from_formula`, or from a `Surv` and a matrix. `loglike`, `score` and
    `hessian` are those of the partial likelihood, without any penalty.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    ties : {"efron", "breslow", "exact", "marginal"}
        How tied event times are handled, as in `coxph`.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
        independent observations, as with clusters or sampling weights.
    tt : callable, list or dict, optional
        The function ``f(x, t)`` for the tt() terms, or one for each.
    firth : bool
        Whether to penalise the likelihood as Firth does, which keeps the estimates finite.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `strata`, `offset`, `id` or
        `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> lung = sf.datasets.load("lung")
    >>> model = sf.CoxPH(sf.Surv(lung["time"], lung["status"]), lung[["age", "sex"]])
    >>> model.fit().params.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    """

    _accepts = Accepts("coxph", "baseline", SPECIALS, ("entry",), wide=True, paths=True)
    _comparable_options = ("ties", "firth")
    _unbounded_advice = "Use firth=True for a finite estimate, merge rare levels, or drop the term."
    _result_class: ClassVar[type[CoxResults]] = CoxResults
    _robust_for = ("sampling_weights",)
    _has_shortcuts: ClassVar[bool] = True
    """Whether the likelihood is the engine's own, on rows in memory. Then it may be summed in
    tiles, and the search may start from the fit to a sample. A subclass that changes the
    likelihood sets it to False."""
    _partitions: PartitionedRiskSets | None = None
    firth = False

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        ties: str = "efron",
        robust: bool | None = None,
        tt: Any = None,
        firth: bool = False,
        **rows: Any,
    ) -> None:
        self.ties = check_choice("ties", ties, TIES)
        self.firth = check_flag("firth", firth)
        super().__init__(endog, exog, **rows)
        self.options = {"ties": ties, "robust": robust, "firth": self.firth, "tt": tt}
        self._time_effects = time_effects.TimeEffects.of(self.frame, tt)
        if self._time_effects is not None and tt is not None and not callable(tt):
            self.options["tt"] = self._time_effects.functions
        recurrent = self._frailty_term is None and self.frame.recurrent
        self.robust = self._choose_robust(robust, recurrent)
        self._check_combination()

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        """Stay in this class if it can take the new call. Otherwise `coxph` chooses another."""
        in_memory = isinstance(formula, str) and not is_partitioned(data)
        if in_memory and arguments.keys().isdisjoint({"istate", "progress"}):
            request, options = self._read_call(formula, data, arguments)
            if request.response.features <= {"entry"} and "random" not in request.specials:
                return self._fit_request(request, options | {"ties": options["ties"] or "efron"})
        from survform.api.cox import coxph

        return coxph(formula, data, **arguments)

    def _check_combination(self) -> None:
        """Refuse options that are each valid, but have no meaning together."""
        if self.ties in _EXACT and self.frame.fractional_weights:
            raise OptionError(
                f"ties={self.ties!r} counts arrangements of whole rows, so fractional weights have "
                "no meaning in it. Use ties='efron', or weights that are counts."
            )
        if self.ties in _EXACT and self.sample.designed:
            raise OptionError(
                f"ties={self.ties!r} takes weights as counts of rows, and these are not. Use "
                "ties='efron'."
            )
        if self.firth and self.sample.design_df is not None:
            self._refuse_penalty_under_design("firth=True")
        else:
            self._refuse_penalty_under_design()
        if self.firth and self._penalized_terms:
            raise OptionError(
                f"firth=True cannot be added to the penalty of {self._penalized_terms[0]}. To keep "
                "an estimate finite, put its covariate in ridge()."
            )
        if (self.firth or self._frailty_term) and self._engine.exact_ties:
            what = "firth=True" if self.firth else "frailty()"
            raise OptionError(
                f"{what} is not available with ties={self.ties!r} when events are tied. Use "
                "ties='efron' or 'breslow'."
            )
        if self._frailty_term is not None:
            groups = self.frame.groups["frailty"]
            label = self._frailty_term.label
            if len(groups.levels) < 2:
                raise DataError(f"{label} has only one group in the rows used. Remove it.")
            clusters = self.frame.groups.get("cluster", groups).codes
            if len(np.unique(clusters * len(groups.levels) + groups.codes)) > len(groups.levels):
                raise DataError(
                    f"A robust variance needs each group of {label} to lie within one cluster. "
                    "Remove cluster(), or use larger clusters."
                )

    # Parameters

    @cached_property
    def _free(self) -> Array:
        """Which coefficients can be estimated. A penalty can identify an aliased column."""
        at = self._at_start
        if self._penalized_terms:
            at = initial_penalty(self, at).applied(at, self._starting_values)
        return independent_columns(at.information, at.magnitude)

    # The likelihood

    @cached_property
    def _sets(self) -> RiskSets:
        return RiskSets.of(self.frame.response, self.frame.strata, order=self.frame.order)

    @cached_property
    def _tiled(self) -> VaryingLikelihood | None:
        """The likelihood of a smooth tvc() or a tt(), if the rows are too many to cut up."""
        frame, effects = self.frame, self._time_effects
        # Frailties, Firth's penalty and the models built on this one work on the engine's rows.
        if effects is None or self.firth or self._frailty_term or not self._has_shortcuts:
            return None
        if frame.paths is not None:  # a tile's rows each have one weight
            return None
        exact = self.ties in _EXACT and self._sets.events(frame.weights).max() > 1
        if exact or not worth_tiling(effects, self._sets):
            return None
        rows = frame.exog, self._sets, frame.weights, frame.offset
        return VaryingLikelihood(effects, *rows, self.ties == "efron")

    @property
    def _likelihood(self) -> PartialLikelihood:
        """The `_engine`, or its tiled form, for a use that needs no table of covariates."""
        return self._tiled or self._engine

    @cached_property
    def _layout(self) -> tuple[PartialLikelihood, Array | None, Array]:
        """The engine, the frame's row of each of its rows, and the time of each slot.

        With tt() or tvc(), rows are cut into pieces within which the covariates are constant.
        """
        frame = self.frame
        sets = self._sets
        source = None
        times = sets.time
        x, weights, offset = frame.exog, frame.weights, frame.offset
        if self._time_effects is not None:
            sets, source, time = time_effects.cut(
                sets, self._time_effects.breaks, self._time_effects.width
            )
            x = self._time_effects.covariates(x, time, source)
            weights = weights[source]
            offset = None if offset is None else offset[source]
        if frame.paths is not None:
            paths = frame.paths if source is None else frame.paths[source]
            sets, weights = weighted_sets(sets, weights, paths, times)
        tied = self.ties in _EXACT and sets.events(weights).max() > 1
        engine = _EXACT[self.ties] if tied else PartialLikelihood
        return engine(x, sets, weights, offset, self.ties == "efron"), source, times

    @cached_property
    def _engine(self) -> PartialLikelihood:
        return self._layout[0]

    @property
    def _source_rows(self) -> Array | None:
        """The frame's row of each of the engine's, if tt() or tvc() has cut them up."""
        return None if self._time_effects is None else self._layout[1]

    @property
    def _slot_times(self) -> Array:
        return self._layout[2] if self._tiled is None else self._sets.time

    def _by_row(self, values: Array) -> Array:
        """Add up values of the rows of `_engine`, or of `_likelihood`, within the frame's."""
        if (self._tiled and len(values) == len(self.frame)) or self._source_rows is None:
            return values
        if values.ndim == 1:
            return group_sums(self._source_rows, len(self.frame), values)
        return group_sums(self._source_rows, len(self.frame), np.ones(len(values)), values)

    def _evaluate(self, working: Array) -> Derivatives:
        limits.check_coefficients(len(working))
        if self._penalty_part is None:
            return self._likelihood.evaluate(working)
        if self.firth:
            return firth_likelihood(self._engine, self._free, working)
        likelihood = (
            self._frailty_effects if self._penalty_part.theta else self._likelihood.evaluate
        )
        return self._penalty_part.applied(likelihood(working), working)

    def _row_scores(self, working: Array) -> Array:
        frail = self._penalty_part is not None and self._penalty_part.theta
        return self._by_row((self._frailty_effects if frail else self._likelihood).scores(working))

    def _score_columns(self, working: Array) -> Callable[[slice], Array] | None:
        if self._penalty_part is not None and self._penalty_part.theta:
            scores = self._by_row(self._frailty_effects.group_scores(working))
            return lambda columns: scores[:, columns]
        if self._time_effects or self._frailty_term or self._engine.exact_ties:
            return None
        return self._engine.score_columns(self._engine.hazards_at(working))

    def _estimate_at(self, optimum: Optimum, free: Array, notes: list[str]) -> Estimate:
        if self.firth:  # its variance comes from the information without the penalty
            information = self._engine.evaluate(optimum.params).information
            optimum = replace(optimum, at=replace(optimum.at, information=information))
        return super()._estimate_at(optimum, free, notes)

    # Penalties

    @property
    def _frailty_term(self) -> Term | None:
        return next(iter(self.recipe.designs[""].special("frailty")), None)

    @property
    def _is_penalized(self) -> bool:
        return self.firth or bool(self._penalized_terms)

    @property
    def _frailty_codes(self) -> Array:
        """The frailty group of each of the engine's rows."""
        codes = self.frame.groups["frailty"].codes
        return codes if self._source_rows is None else codes[self._source_rows]

    def _frailty_profile(self, theta: float) -> FrailtyProfile:
        """The likelihood with the frailties profiled out, at the variance `theta`."""
        assert self._frailty_term is not None
        gamma = self._frailty_term.options["distribution"] == "gamma"
        size = len(self.frame.groups["frailty"].levels)
        return FrailtyProfile(self._engine, self._frailty_codes, size, gamma, theta)

    @cached_property
    def _frailty_effects(self) -> FrailtyProfile:
        assert self._penalty_part is not None
        return self._frailty_profile(self._penalty_part.theta)

    # Fitting

    def _maximize(self, init: Any = None, maxiter: int = MAXITER) -> Estimate:
        """A large fit starts from a sample's estimates. See `head_start`.

        Whoever sets `init` or lowers `maxiter` gets Newton's own steps, as in R.
        """
        plain = init is None and maxiter >= MAXITER and not self._is_penalized
        plain = plain and self._has_shortcuts and not self._tiled and not self._engine.exact_ties
        start = head_start(self._engine, len(self.exog_names)) if plain else None
        if start is None:
            return super()._maximize(init, maxiter)
        self._free = np.ones(len(start), bool)  # the sample has shown that none is aliased
        return self._concluded(maximize(self._evaluate, start, maxiter=maxiter), maxiter)

    def _fit(self, init: Any, maxiter: int) -> CoxResults:
        if not self._is_penalized:
            return super()._fit(init, maxiter)
        with np.errstate(all="ignore"):
            estimate, penalty = fit_penalized(self, init, maxiter)
        fit = self._results(estimate, {"maxiter": maxiter})
        fit._penalty_part = penalty
        fit.notes += self._note_few_groups()
        return fit

    def _note_few_groups(self) -> list[str]:
        """Warn of coefficients whose standard errors rest on a poorly estimated variance."""
        term = self._frailty_term
        if term is None or frailty_method(term) == "fixed" or self._time_effects is not None:
            return []
        frame = self.frame
        names = {j: self.exog_names[j] for j in np.flatnonzero(self._free).tolist()}
        intercepts = np.ones((len(frame), 1))
        groups = frame.groups["frailty"]
        return note_few_groups(
            frame.exog, names, intercepts, groups, term.label, frame.stratum_codes
        )

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        """The same model on other rows. A tvc() keeps its knots, so that the fits compare."""
        model = super()._with_rows(request, frame, rows)
        if self._time_effects:
            for name in ("_layout", "_engine", "_tiled"):  # cached from the new rows' own knots
                model.__dict__.pop(name, None)
        model._time_effects = self._time_effects
        return model

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> CoxResults:
        return self._result_class(self, estimate, fit_options)

    @within_memory
    def fit_regularized(
        self,
        alpha: Any,
        L1_wt: float = 1.0,
        *,
        standardize: bool = False,
        keep: Any = (),
        init: Any = None,
        maxiter: int = MAXITER,
    ) -> regularized.RegularizedCoxResults:
        """Fit a penalised Cox model: the lasso, ridge regression or the elastic net.

        Parameters
        ----------
        alpha : float or array_like
            The strength of the penalty, or one for each coefficient.
        L1_wt : float
            The lasso's share of the penalty: 1 for the lasso, and 0 for ridge regression.
        standardize : bool
            Whether to penalise the coefficients of covariates scaled to a standard deviation of 1.
            The estimates are in the covariates' own units either way.
        keep : str or list of str
            Terms that are not penalised.
        init : array_like, optional
            Starting values of the coefficients.
        maxiter : int
            The maximum number of iterations.

        Returns
        -------
        RegularizedCoxResults
            A fit that predicts, but has no standard errors or tests.

        Notes
        -----
        With n the total weight of the rows, the estimates minimise::

            -loglike / n + sum of alpha * (L1_wt * |b| + (1 - L1_wt) / 2 * b^2)

        References
        ----------
        Simon, Friedman, Hastie and Tibshirani (2011). Regularization paths for Cox's proportional
        hazards model via coordinate descent. Journal of Statistical Software 39(5), 1-13.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> model.fit_regularized(0.1, standardize=True).params.round(3).to_dict()
        {'trt': 0.0, 'karno': -0.026, 'age': 0.0}
        """
        keep = check_texts("keep", keep)
        settings = {"alpha": alpha, "L1_wt": L1_wt, "standardize": standardize, "keep": keep}
        return regularized.fit_regularized(self, settings | {"maxiter": maxiter}, init)

    @within_memory
    def regularization_path(
        self,
        alphas: Any = 50,
        L1_wt: float = 1.0,
        *,
        standardize: bool = False,
        keep: Any = (),
        folds: Any = 10,
        seed: int | None = 0,
        progress: bool = False,
    ) -> path.RegularizationPath:
        """Fit the lasso or elastic-net path, and choose the penalty by cross-validation.

        It is the counterpart of ``cv.glmnet`` in R. Here `alpha` is the strength of the penalty,
        which glmnet calls lambda, and `L1_wt` is what glmnet calls alpha.

        Parameters
        ----------
        alphas : int or array_like
            The strengths of the penalty, or how many to take, downward from the one that zeroes
            every penalised coefficient.
        L1_wt : float
            The lasso's share of the penalty: 1 for the lasso, and 0 for ridge regression.
        standardize : bool
            Whether to penalise the coefficients of covariates scaled to a standard deviation of 1.
        keep : str or list of str
            Terms that are not penalised.
        folds : int, str or array_like
            The number of folds, or each row's fold as a column's name or an array. Random folds
            keep clusters, subjects (`id`) and small strata whole.
        seed : int, optional
            Fixes the random folds.
        progress : bool
            Whether to draw a progress bar.

        Returns
        -------
        RegularizationPath
            The coefficients and the deviance at each alpha. Its `best` gives the chosen fit.

        Notes
        -----
        With b estimated without a fold, that fold's deviance is -2 times the log partial likelihood
        of all rows at b, less that of the rows outside the fold. Risk sets thus stay large.

        References
        ----------
        Verweij and van Houwelingen (1993). Cross-validation in survival analysis. Statistics in
        Medicine 12, 2305-2314.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> path = model.regularization_path([0.3, 0.1, 0.01], standardize=True, folds=3)
        >>> path.table["n_nonzero"].tolist()
        [1, 1, 3]
        """
        keep = check_texts("keep", keep)
        settings = {"L1_wt": L1_wt, "standardize": standardize, "keep": keep, "maxiter": MAXITER}
        return path.regularization_path(self, settings, alphas, folds, seed, progress)
