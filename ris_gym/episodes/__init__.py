"""The parts of an episode beside its source: the CSI and the dynamics, and their interplay."""
