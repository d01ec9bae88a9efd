"""What is done with a result: scores, verification, plots, allocations and reports."""
