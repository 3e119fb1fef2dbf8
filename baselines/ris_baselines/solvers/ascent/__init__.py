"""Gradient ascent from many starts, for any link, access scheme and objective."""
