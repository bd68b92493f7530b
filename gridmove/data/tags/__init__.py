"""Conventional tags, tracks and stays."""
