"""Choosing actions: `act`, the player, exploration, and the tensors of an export."""
