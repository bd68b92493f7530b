"""Gaussian Markov random fields: sparse precisions, their factors and their inverses."""
