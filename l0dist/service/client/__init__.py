"""The user's side of the service."""
