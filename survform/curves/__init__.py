"""Curves of survival, incidence and state probabilities, whichever estimator made them."""
