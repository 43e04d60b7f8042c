"""What a user describes, and the readers of their files."""
