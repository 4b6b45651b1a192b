"""What adapts Lightning's Trainer to a module that counts timesteps."""
