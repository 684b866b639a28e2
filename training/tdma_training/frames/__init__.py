"""Learning to fill one frame: the policy networks, their task and their use of PPO."""
