"""Inverse probability of censoring weights, from a Cox model of censoring."""
