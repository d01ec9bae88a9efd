"""The ε-constraint sweep and its three engines."""
