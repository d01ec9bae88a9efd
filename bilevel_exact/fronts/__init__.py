"""Evaluated designs, the archive of the best, what is proven about them, and results."""
