"""Channel models and the link, as functions over any leading batch axes."""
