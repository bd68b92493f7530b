"""The terms that linear predictors are built from."""
