"""Sensors, log readers and backends, found by entry points just as a third party's are."""
