"""The optimiser, uncertainty, priors and families of counts. Nothing here knows of fish."""
