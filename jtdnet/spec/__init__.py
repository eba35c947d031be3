"""Specs: worlds and learners described by plain settings."""
