"""One module for each episode: what a policy is shown, and when a slot is scored."""
