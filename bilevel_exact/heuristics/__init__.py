"""Searches that prove nothing: the warm start, and the baselines from the literature."""
