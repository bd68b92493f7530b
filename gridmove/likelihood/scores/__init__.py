"""Scores: functions from the chances of outcomes to the likelihood, with their adjoints."""
