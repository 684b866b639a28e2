"""Learning to deliver traffic: the policy networks, their task and their use of PPO."""
