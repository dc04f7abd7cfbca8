"""Kaplan-Meier curves and their kin."""
