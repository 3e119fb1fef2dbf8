"""From an action to a reward, as pure functions over any leading batch axes."""
