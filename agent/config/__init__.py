"""The config: its tables, their defaults, and how the file is read."""
