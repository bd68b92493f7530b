"""Uniformization on the processor: the compiled stencil, its passes and their adjoints."""
