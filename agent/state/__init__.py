"""What the agent remembers, on disk and for how long."""
