"""Plots, progress, tables and the report page."""
