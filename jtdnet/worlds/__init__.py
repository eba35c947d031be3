"""Worlds, and the exact answers to questions about them."""
