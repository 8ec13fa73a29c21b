"""The demo's workload. These scripts are copied to its folder and run there, with only the standard library.

Each holds its files and connections open for a moment, so that the polling sensor sees them too.
"""
