"""The paper's Algorithm 1: alternating optimisation of f, W and p, in SNR units."""
