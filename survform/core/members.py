"""What `dir`, and so an editor or a notebook, offers a user."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_INTERNAL = """
accepts as_saved at_start baseline_influence best_without_covariates beta block_columns by_row
by_transition cause_code centre check_clusters check_loaded comparable_options constant_columns
copies_of counted counts cov curve_sampling curve_subjects dependent described effective_size
effects_at engine estimate_at estimates_at event_mask extended_sets fit_options fitted_baseline
fitted_concordance fitted_penalty forecast frailty_codes frailty_effects frailty_profile
frailty_term free heading histories holding in_working_basis inapplicable is_penalized known_until
labelled last_times likelihood log_time maximize maximize_subject_to maximum n_cengroups
n_competing_events n_params on own_forecast penalized_terms penalty_part plot_labels plot_origins
plotted prediction_kinds problem profile_limit profiled profiles_of ratio_name ratio_table
read_hypothesis read_rows refit reported_test residual_kinds restricted_maximum restriction_to
risk_scores row_effects row_influence row_sampling row_scores run_test sampling sandwich scaled_exog
scaling score_variance slot_times small_strata source_rows spec starting_values state_pairs
std_errors test_against tiled time_effects time_span to_compare total_of transition_counts
transition_fits transition_labels under_its_penalty under_penalty weighted_counts
overview working_basis
alone cause_response fit_as_called idle_loglik layout own_terms stack stacked_fit transition_events
transition_lost
beta_among
residual_sums
estimated_entries fixed_variances integrated level_variance random_design random_part random_terms
without_effects
for_used_rows from_values needed_values with_near_ties_merged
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
