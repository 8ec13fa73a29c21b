"""What the agent and its backends share."""
