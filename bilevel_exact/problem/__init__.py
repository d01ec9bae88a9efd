"""The design problem: subjects, model terms, constraints and the two criteria."""
