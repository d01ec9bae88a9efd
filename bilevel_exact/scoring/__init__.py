"""Scoring designs against a front, and pictures of fronts."""
