"""Other people's Stable-Baselines3 models: opening them, and playing them as trained."""
