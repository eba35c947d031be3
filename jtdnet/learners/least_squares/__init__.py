"""Least-squares TD for a bank of filters. Start at `rule.py`."""
