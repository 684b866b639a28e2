"""Users' own policy networks: modules that give logits and a value, and ours to copy."""
