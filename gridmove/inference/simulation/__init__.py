"""Simulated tags and tracks."""
