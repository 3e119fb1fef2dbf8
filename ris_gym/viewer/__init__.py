"""Pictures and animations of an episode."""
