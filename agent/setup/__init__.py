"""Getting started on a host: `tagtrap doctor` tries the plugins, and `tagtrap init` writes a config."""
