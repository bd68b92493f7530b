"""Checks and residuals of a fit."""
