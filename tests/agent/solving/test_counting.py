"""`status`, `solve`, `explain` and the report give the same figures, from the agent and from its exported game."""

import re

import pytest

from support.command import tagtrap, tagtrap_json
from support.scripted import SECRET, STAGES, WEB

MAIL, DNS = "socket:in:tcp:25", "socket:out:udp:192.0.2.1:53"
FOOTHOLD = {"name": "foothold", "targets": ["process:/bin/sh"], "driven_targets": ["process:*"]}


def figures(entries):
    """A game file does not say to which programs a target is open."""
    return {
        one["entry"]: (
            one["service"],
            round(one["detection"], 6),
            one["covered"],
            {(found["target"], *found["stages"]) for found in one["open"]},
        )
        for one in entries
    }


def promises_on(page):
    table = re.search(r"<table[^>]*promises.*?</table>", page.read_text(), re.DOTALL)[0]
    return re.findall(r"(socket:in:\S+) +([\d.]+%) +(\d+) +(\d+)", re.sub("<.*?>", " ", table))


@pytest.mark.parametrize("game", [{}, {"min_detection": 0.6, "caught_penalty": 20_000, "detection_reward": 20_000}])
def test_every_command_counts_alike(embed, folder, game):
    host = embed(stage=[FOOTHOLD, *STAGES], game=game)
    app, smtpd, backup = host.server(), host.running("/sbin/smtpd"), host.running("/bin/backup")
    host.spawn(host.spawn(app, "/bin/sh"), "/bin/mailer")
    host.write(app, "file:/srv/uploads/a")
    host.read(backup, "file:/srv/uploads/a")
    host.read(backup, SECRET)
    host.steal(host.running("/sbin/cron"))
    host.read(smtpd, MAIL)
    for dead_end in (DNS, "file:/proc/1/attr"):  # by which mail would seem to reach what the web does
        host.write(smtpd, dead_end)
        host.read(host.running("/srv/app"), dead_end)
    host.ask("learn", seconds=0)

    status, file, page = host.ask("status"), folder / "game.json", folder / "report.html"
    counted, floor = figures(status["entries"]), ["--min-detection", game.get("min_detection", 0.9)]
    assert counted[MAIL][2:] == (3, {(DNS, 3)}) and counted[WEB][2] > 3
    host.run("graph", "-o", file)
    assert figures(tagtrap_json("solve", file, *floor)["entries"]) == counted
    live = host.json("explain")
    for told in (live, tagtrap_json("explain", "--game", file, *floor)):
        assert figures(told["entries"]) == counted
        assert told["figures"]["unguardable"] == status["unguardable_count"] == 4
        assert told["figures"]["detection"] == pytest.approx(status["detection"])
    assert live["figures"]["inspected"] == pytest.approx(status["inspected"])

    rows = [(entry, f"{one[1]:.1%}", str(one[2]), str(len(one[3]))) for entry, one in counted.items()]
    host.run("report", "-o", page)
    assert promises_on(page) == rows
    tagtrap("report", file, *floor, "-o", page)
    assert promises_on(page) == rows

    host.run("graph", "--dead-routes", "-o", file)
    assert figures(tagtrap_json("solve", file, *floor)["entries"])[MAIL][2] > 3
