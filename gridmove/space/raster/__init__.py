"""Gridded sources: their axes, masks and fill values, and regridding."""
