from gridmove.model.rates.predictor import find_layers  # noqa: D100, F401
