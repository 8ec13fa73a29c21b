import os

# It takes over the machine that it runs on: its systemd, /etc and all its processes.
collect_ignore_glob = [] if os.environ.get("TAGTRAP_TEST_GUEST") else ["test_*.py"]
