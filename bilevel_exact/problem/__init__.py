"""The mathematics of a design problem: terms, region, constraints and the two criteria."""
