"""A module's arguments: declaring, resolving, storing and assigning them."""
