"""Slotframes that are repeated: the cycle of traffic that they serve, and the searches for them."""
