"""Installs the four source folders under the name `tagtrap`."""

from setuptools import find_packages, setup

PARTS = ("agent", "game", "plugins", "policy")

setup(
    package_dir={f"tagtrap.{part}": part for part in PARTS},
    packages=[f"tagtrap.{name}" for name in find_packages(include=[f"{part}*" for part in PARTS])],
    package_data={"": ["py.typed", "*.bpf.o", "*.css", "*.js", "*.html", "*.toml", "*.json"]},
)
