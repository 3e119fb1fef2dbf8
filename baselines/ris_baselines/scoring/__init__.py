"""From a policy to its scores and their intervals. Nothing here draws."""
