"""What everything else stands on: arrays, errors, limits, seeds and the base of settings."""
