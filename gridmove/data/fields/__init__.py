"""Environmental fields."""
