"""Where one fish was, given all of its record."""
