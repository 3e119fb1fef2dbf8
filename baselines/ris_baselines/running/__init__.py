"""Where work runs, what is kept of it, and how its progress shows."""
