"""From bytes or a data frame to subjects, and tables written back out."""
