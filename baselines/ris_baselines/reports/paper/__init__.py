"""The paper's three figures, drawn again from this implementation."""

from ris_baselines.solvers import fast, schemes

SOLVERS = schemes.AO, fast.FAST, schemes.MISO, schemes.EQUAL_POWER, schemes.RANDOM_PHASE
"""Those that the figures show."""
