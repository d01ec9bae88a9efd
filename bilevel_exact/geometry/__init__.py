"""Designs as lattice points: patterns, bounds, ellipsoids and reduction."""
