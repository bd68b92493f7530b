"""Linear predictors to the rates of the Markov chain, with their adjoints."""
