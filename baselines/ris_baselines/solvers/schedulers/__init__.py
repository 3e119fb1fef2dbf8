"""The classical methods for dynamics. Each weighs the users, and the quick design does the rest."""
