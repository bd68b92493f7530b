"""What every layer uses: type aliases, the calendar, validation, memory limits and files."""
