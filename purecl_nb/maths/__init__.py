"""Mathematics on plain arrays, and independent tasks."""
