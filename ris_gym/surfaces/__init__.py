"""The kinds of surface: which coefficients are possible, and the noise and power that they add."""
