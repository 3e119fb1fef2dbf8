"""The groups of settings that a task is made of."""
