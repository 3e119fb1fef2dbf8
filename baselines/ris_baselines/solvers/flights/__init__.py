"""The classical methods for a flight. They steer the UAV, and the schedulers do the rest."""
