"""Queues, ages, batteries: what one link carries from slot to slot, and how that is rewarded."""
