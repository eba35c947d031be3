"""Question networks, features and answer networks."""
