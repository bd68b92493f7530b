"""Which cells are sea, and where fish can pass between them."""
