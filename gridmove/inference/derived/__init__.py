"""Maps and tables that follow from a fit's parameters."""
