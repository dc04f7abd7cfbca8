"""Judging predictions: discrimination, calibration, usefulness and optimism."""
