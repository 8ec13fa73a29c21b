"""Runs the examples of the README and of docs/. Blocks marked `console` or `text` only show something."""

import os
import re
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from support.command import TAGTRAP, tagtrap
from tagtrap.agent.cli import SUMMARIES
from tagtrap.agent.config.tables import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: title=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples_run(page, folder):
    environment = os.environ | {"PATH": f"{os.path.dirname(TAGTRAP)}:{os.environ['PATH']}"}
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            (folder / title).parent.mkdir(exist_ok=True, parents=True)
            (folder / title).write_text(text)
        if language == "toml" and not title.endswith("pyproject.toml"):
            (folder / "example.toml").write_text(text)
            tagtrap("config", "check", folder / "example.toml")
        elif language in ("sh", "python") and not title and not text.startswith("make "):  # .ci/run runs those
            command = ["bash", "-eo", "pipefail", "-c"] if language == "sh" else [sys.executable, "-c"]
            done = subprocess.run([*command, text], cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{text}\n{done.stderr}"


@each_page
def test_links_and_commands_exist(page):
    text = page.read_text()
    for link in re.findall(r"]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    assert set(re.findall(r"(?:`|\$ |\$ sudo )tagtrap ([a-z][a-z-]+)", text)) <= SUMMARIES.keys()


def test_every_config_key_is_described():
    text = (ROOT / "docs/configuration.md").read_text()
    for table in msgspec.inspect.type_info(Config).fields:
        for field in getattr(getattr(table.type, "item_type", table.type), "fields", ()):
            assert f"`{field.name}`" in text, f"{table.name}.{field.name}"
