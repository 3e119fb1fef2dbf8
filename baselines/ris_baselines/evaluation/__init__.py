"""`evaluate` and its result, which put the benchmarks, the scoring and the reports together."""
