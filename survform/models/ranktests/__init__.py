"""Tests that compare groups by the ranks of their times."""
