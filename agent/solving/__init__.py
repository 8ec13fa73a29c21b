"""From the flow graph to the policy that is drawn from."""
