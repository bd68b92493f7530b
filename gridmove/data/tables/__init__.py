"""The one table reader: files and frames as checked columns."""
