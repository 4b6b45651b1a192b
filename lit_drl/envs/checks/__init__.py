"""What an env may return, and the faults that we name."""
