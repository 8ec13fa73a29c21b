"""The published schemas are the code's, and a backend in C that follows them works against the real agent."""

import json
import subprocess
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from support.backends import caught_up, health
from support.command import tagtrap, tagtrap_json, wait_for
from support.scripted import SECRET, WEB
from tagtrap.agent.daemon.control import Control
from tagtrap.policy import InputError
from tagtrap.policy.nodes import file_id

DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture(scope="module")
def validators():
    schemas = tagtrap_json("schema")
    for schema in schemas.values():
        Draft202012Validator.check_schema(schema)
    return {name: Draft202012Validator(schema) for name, schema in schemas.items()}


def test_the_published_schemas_are_current(tmp_path):
    def in_order(part):  # releases of msgspec differ in which alternative comes first
        return part | {"anyOf": sorted(part["anyOf"], key=str)} if "anyOf" in part else part

    def schemas(folder):
        return {path.name: json.loads(path.read_text(), object_hook=in_order) for path in folder.iterdir()}

    tagtrap("schema", "-o", tmp_path)
    assert schemas(DOCS / "schemas") == schemas(tmp_path), "run `tagtrap schema -o docs/schemas`"
    assert "did you mean 'ack'" in tagtrap("schema", "akc", code=2).stderr


def test_what_the_agent_sends_fits_them(embed, validators):
    host = embed()
    host.learned()
    for name in ("selection", "model"):
        validators[name].validate(message := host.ask(name))
        assert message.keys() == validators[name].schema["properties"].keys()
    assert not validators["selection"].is_valid(host.ask("selection") | {"rules": [SECRET]})


def test_the_agent_takes_a_request_exactly_when_its_schema_does(embed, validators):
    host = embed(agent={"backends": []})
    violation = {"time": 1, "origin": WEB, "node": SECRET, "path": [], "reason": "rule", "seq": 1}
    values = [None, True, -1, 1, 0.5, "", "deny", [], ["x"], [1], [["x", "y"]], [{"node": "x"}], {}, {"log_bytes": -1}]
    ack = {"backend": "mine", "seq": 1}
    requests = [
        ("ack", ack | {name: value})
        for name in validators["ack"].schema["properties"].keys() - {"op", "agent"}
        for value in values
    ]
    requests += [
        ("alert", {"backend": "mine", "violations": [violation | {name: value}]})
        for name in validators["alert"].schema["$defs"]["Violation"]["properties"]
        for value in values
    ]
    for op, fields in [*requests, ("leave", {}), ("leave", {"backend": "mine"})]:
        try:
            taken = host.ask(op, **fields) == {}
        except InputError:
            taken = False
        assert taken == validators[op].is_valid({"op": op} | fields), (op, fields)


def test_a_backend_in_c(embed, folder, validators, monkeypatch):
    def take(control, request, original=Control.take):
        requests.append(json.loads(request.body))
        original(control, request)

    requests, key = [], folder / "d\xe9coy\n*key"
    monkeypatch.setattr(Control, "take", take)
    key.touch()
    source = DOCS / "examples/canary.c"
    subprocess.run(["gcc", "-Wall", "-Werror", "-o", folder / "canary", source, "-lzmq", "-ljansson"], check=True)
    node = file_id(str(key))
    host = embed(agent={"backends": []}, game={"min_detection": 1}, stage=[{"targets": [node]}])
    host.read(host.running("/srv/app"), node)
    host.server()
    host.ask("learn", seconds=0)
    with subprocess.Popen([folder / "canary", folder / "run"]) as canary:
        try:
            caught_up(host, "canary")
            assert host.ask("draw")["acknowledged"] == ["canary"]
            assert wait_for(lambda: health(host, "canary")["detection"]) == pytest.approx(1)
            key.read_bytes()
            (alert,) = wait_for(lambda: host.ask("alerts")["alerts"])
            assert [alert["tagtrap"][name] for name in ("origin", "node", "backend")] == [WEB, node, "canary"]
            key.unlink()
            host.ask("draw")
            wait_for(lambda: health(host, "canary")["detection"] == 0)
        finally:
            canary.terminate()
    assert canary.returncode == 0 and not health(host, "canary")
    sent = [request for request in requests if request.get("backend") == "canary"]
    assert {request["op"] for request in sent} == {"ack", "alert", "leave"}
    for request in sent:
        validators[request["op"]].validate(request)
