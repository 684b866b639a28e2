"""`plan`: a slotframe for periodic flows, and proof of whether every flow meets its target."""
