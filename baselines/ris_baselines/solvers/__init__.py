"""The optimisers, the bound, and a solver that plays as a policy."""
