"""Abundance and biomass from tags and catch."""
