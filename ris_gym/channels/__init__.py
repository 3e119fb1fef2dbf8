"""Channel models, cascades, fingerprints, and what probes tell of a channel."""
