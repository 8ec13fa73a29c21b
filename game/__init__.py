"""The game between a defender and a multi-stage intruder."""
