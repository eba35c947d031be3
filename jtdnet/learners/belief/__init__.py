"""TD learning of a belief network. Start at `rule.py`."""
