"""Gymnasium's interfaces: the single env, the vector env, and their specs."""
