"""The optimiser for any link, access scheme and objective. docs/objectives.md describes it."""
