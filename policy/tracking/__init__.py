"""From events to a flow graph, and to the origins that live processes and objects hold. Start at `flows`."""
