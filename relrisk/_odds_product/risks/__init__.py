"""What a fit says of risks."""
