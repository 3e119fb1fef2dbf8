"""`evaluate` and its result, which put the contests, the scoring and the reports together."""
