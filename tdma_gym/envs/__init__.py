"""The Gymnasium environments. `gymnasium.make` and `gymnasium.make_vec` build them."""
