"""Predictions, quantiles and standardised curves, from any model's forecast."""
