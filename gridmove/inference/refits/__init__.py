"""Profiles, resampling and comparisons, which fit a model again."""
