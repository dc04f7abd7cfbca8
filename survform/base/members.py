"""What `dir`, and so an editor or a notebook, offers a user."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_INTERNAL = """
accepts age_name alone as_saved at_start baseline_influence best_without_covariates beta beta_among
block_columns by_row by_transition cause_code cause_response centre check_clusters check_loaded
clock COLUMNS comparable_options constant_columns copies_of counted counts cov curve_sampling
curve_subjects dependent described effective_size effects_at engine estimate_at estimated_entries
estimates_at event_mask extended_sets fit_as_called fit_options fitted_baseline fitted_concordance
fitted_penalty fixed_variances for_used_rows forecast frailty_codes frailty_effects frailty_profile
frailty_term free from_values heading histories holding idle_loglik in_working_basis inapplicable
increments initialize integrated is_penalized known_until labelled last_times layout level_variance
likelihood log_time maximize maximize_subject_to maximum n_cengroups n_competing_events n_params
needed_values on outcome overview own_forecast own_terms penalized_terms penalty_part plot_labels
plot_origins plotted precision prediction_kinds problem profile_limit profiled profiles_of
quantile_levels random_design random_part random_terms rate_name ratio_name ratio_table
read_hypothesis read_rows refit reported_test rescaled_risk residual_kinds residual_sums
restricted_maximum restricted_times restriction_to risk_scores row_effects row_influence
row_sampling row_scores run_test sampled_influence sampling sandwich scaled_exog scaling
score_columns score_variance slot_times small_strata solution source_rows spec stack stacked_fit
starting_values state_pairs std_errors take_order test_against tiled time_effects time_rounding
time_span to_compare total_of transition_counts transition_events transition_fits transition_labels
transition_lost under_its_penalty under_penalty validate varying_fit weight_direction
weighted_counts weighted_sum with_intercept with_near_ties_merged without_effects working_basis
year_name
"""
INTERNAL = frozenset(_INTERNAL.split())
"""The members through which models, fits and tools work together. They are not promised."""


def refused(method: F) -> F:
    """Mark a member that exists only to say why it is not offered, so that `dir` leaves it out."""
    method.refused = True  # type: ignore[attr-defined]
    return method


def public_members(owner: Any) -> list[str]:
    """What `dir`, and so an editor or a notebook, offers a user."""
    members = {name: inspect.getattr_static(owner, name, None) for name in object.__dir__(owner)}
    hidden = INTERNAL.union(getattr(type(owner), "inapplicable", lambda _: ())(owner))
    marked = {
        k for k, v in members.items() if callable(v) and hasattr(getattr(v, "fget", v), "refused")
    }
    return sorted(set(members) - hidden - marked)
