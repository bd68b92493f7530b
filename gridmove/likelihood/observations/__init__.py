"""Tags and tracks placed on a model, with the audit of what became of each."""
