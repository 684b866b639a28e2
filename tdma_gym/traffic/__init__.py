"""What is sent: packets, flows and patterns; objectives; instances; and slotframes."""
