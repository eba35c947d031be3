"""Learners that choose their own actions, to gain reward."""
