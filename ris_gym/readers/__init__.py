"""Reading users' channel and settings files."""
