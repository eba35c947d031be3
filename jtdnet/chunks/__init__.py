"""The plain path: drawing a chunk of experience, and learning from it."""
