"""Scanning a learner over experience."""
