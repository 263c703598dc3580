"""KL-regularised reinforcement learning of trajectories. Internal: import from `rare_is`."""
