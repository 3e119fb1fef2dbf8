"""The solvers of TransRISMultiFeed-v0. docs/multifeed.md describes them."""
