"""Faster equivalents."""
