"""`tagtrap demo`: the real agent and tracker on a throwaway web shop."""
