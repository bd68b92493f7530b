"""Effort and catch."""
