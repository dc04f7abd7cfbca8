"""Judging predictions: discrimination, calibration and optimism."""
