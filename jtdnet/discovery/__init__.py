"""Finding a question network from actions and observations alone."""
