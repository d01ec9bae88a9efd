"""From a front to a trial: its allocation, its randomisation and its report."""
