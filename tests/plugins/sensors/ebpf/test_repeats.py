import random
import socket
import time

import pytest

from tagtrap.policy.events import Exec, Exit, Fork, Map, Read, Repeats, Running, Write

pytestmark = pytest.mark.kernel


def test_repeats_are_counted_until_they_are_forgotten(watch, file):
    with watch("for _ in range(2):\n for _ in range(1000): get('secret')\n step()") as watched:
        watched.paused()
        watched.sensor.forget_repeats()
        watched.resume()
        watched.paused()
        assert len(watched.drain().of(Read, node=file("secret"))) == 2
        watched.until(lambda: sum(event.count for event in watched.of(Repeats, node=file("secret"))) == 1998, "counts")
        assert {event.program for event in watched.of(Repeats, node=file("secret"))} == {watched.of(Exec)[0].node}


def test_a_read_is_reported_again_once_the_reader_has_read_something_else(run, file, folder):
    (folder / "entry").write_text("data")
    watched = run("get('secret'), get('secret'), get('entry'), put('out'), get('secret'), put('out'), put('out')")
    names = [event.node.removeprefix(file()) for event in watched.of(Read, Write) if file() in str(event.node)]
    assert names == ["secret", "entry", "out", "secret", "out"]


def test_no_repeat_outlives_a_rename_or_an_exec(run, file):
    watched = run("""
        os.mkdir("d")
        held = os.open("d/a", os.O_RDWR | os.O_CREAT)
        for old, new in (("d/a", "d/b"), ("d", "e"), ("secret", "other")):
            os.pwrite(held, b"x", 0), os.pread(held, 1, 0)
            join(spawn(os.rename, old, new))
        os.dup2(held, 0)
        os.execv("/bin/cat", ["cat"])
    """)
    assert watched.nodes(Read, file()) == watched.nodes(Write, file()) == {file("d/a"), file("d/b"), file("e/b")}
    assert len(watched.of(Read, node=file("e/b"))) == 2


def test_ping_pong_settles_and_still_passes_on_what_is_new(run, file, folder):
    (folder / "page").write_text("data")
    watched = run("""
        near, far = socket.socketpair()
        def answer():
            near.close()
            while far.recv(1):
                get("page"), put("log"), far.send(b"!")
        server = spawn(answer)
        for n in range(5000):
            if n == 2500:
                get("secret")
            near.send(b"?"), near.recv(1)
        near.close()
        join(server)
    """)
    assert file("log") in watched.reached_from(file("secret"))
    assert len(watched.of(Read, Write, node=None)) < 300


def test_a_mesh_of_busy_connections_settles(run, file, folder):
    (folder / "page").write_text("data")
    watched = run("""
        import select
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        links = {(client, server, n): socket.socketpair() for client in "ab" for server in "cd" for n in range(3)}
        def talk(name):
            ends = [pair[link.index(name)] for link, pair in links.items() if name in link]
            left = dict.fromkeys(ends, 1000)
            for end in ends if name in "ab" else ():
                end.send(b"?")
            while left:
                for end in select.select(left, [], [])[0]:
                    end.recv(1), get("page"), put(name), end.send(b"!")
                    left[end] -= 1
                    if name == "a" and end is ends[0] and left[end] == 500:
                        get("secret")
                    if not left[end]:
                        del left[end]
        join(*[spawn(talk, name) for name in "abcd"])
    """)
    assert watched.reached_from(file("secret")) >= {file("a"), file("c")}
    assert len(watched.of(Read, Write, node=None)) < 48000 / 10


def test_news_travels_the_whole_of_a_long_settled_relay(run, file):
    watched = run("""
        pipes = [os.pipe() for _ in range(25)]
        def relay(n):
            for _ in range(40):
                os.read(pipes[n][0], 1), put(f"stop{n}"), os.write(pipes[n + 1][1], b"!")
        relays = [spawn(relay, n) for n in range(24)]
        for lap in range(40):
            os.write(pipes[0][1], get("secret")[:1] if lap == 39 else b"!"), os.read(pipes[-1][0], 1)
        join(*relays)
    """)
    assert watched.reached_from(file("secret")) == {file(f"stop{n}") for n in range(24)}


def test_what_comes_through_a_shared_mapping_is_not_hidden(run, file, folder):
    (folder / "table").write_text("data")
    watched = run("""
        def reader():
            table = mmap.mmap(os.open("table", os.O_RDONLY), 0, mmap.MAP_SHARED, mmap.PROT_READ)
            put("out"), put("out")
            os.kill(os.getpid(), 19)
            put("out")
        pid = spawn(reader)
        table = mmap.mmap(os.open("table", os.O_RDWR), 0)
        os.waitpid(pid, os.WUNTRACED)
        table[:1] = get("secret")[:1]
        os.kill(pid, 18)
        join(pid)
    """)
    assert watched.events.index(watched.of(Write, node=file("out"))[-1]) > watched.events.index(
        watched.of(Read, node=file("secret"))[0]
    )


def test_a_mapping_that_is_made_for_each_request_is_reported_once(run, file, folder):
    (folder / "zone").write_text("data")
    watched = run("""
        for _ in range(300):
            with open("zone") as zone, mmap.mmap(zone.fileno(), 0, mmap.MAP_SHARED, mmap.PROT_READ):
                put("log")
        mmap.mmap(os.open("zone", os.O_RDWR), 0)
    """)
    assert [event.writable for event in watched.of(Map, node=file("zone"))] == [False, True]
    assert len(watched.of(Write, node=file("log"))) < 10


def test_reads_of_the_same_files_do_not_keep_renewing_each_other(run, file, folder):
    for n in range(20):
        (folder / f"page{n}").write_text("data")
    watched = run("for _ in range(50):\n for n in range(20): get(f'page{n}')")
    assert 1 <= len(watched.of(Read, node=file("page0"))) <= 3


def holdings(steps):
    """After each step, what the process or file that it flows into holds."""
    held = {}
    for process, writing, name in steps:
        source, sink = (process, name) if writing else (name, process)
        before = held.get(sink, {sink})
        held[sink] = before | held.get(source, {source})
        if held[sink] != before:
            yield sink, held[sink]


@pytest.mark.parametrize("seed", range(2))
def test_dropping_repeats_loses_no_flow(run, file, folder, seed):
    """Four processes take random turns at a few files, and now and then at a file that nobody has read before."""
    chance = random.Random(seed)
    habits = [(chance.randrange(4), chance.random() < 0.5, chance.choice("abcd")) for _ in range(14)]
    steps = [(chance.randrange(4), False, f"new{n}") if n % 200 == 199 else chance.choice(habits) for n in range(1600)]
    for _, _, name in steps:
        (folder / name).write_text("data")
    (folder / "steps").write_text(repr(steps))
    watched = run("""
        import signal
        steps, boss = eval(get("steps")), os.getpid()
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        signal.pthread_sigmask(signal.SIG_BLOCK, [40])
        def work(number):
            for _, writing, name in (step for step in steps if step[0] == number):
                signal.sigwait([40]), (put if writing else get)(name), os.kill(boss, 40)
        workers = [spawn(work, number) for number in range(4)]
        for number, _, _ in steps:
            os.kill(workers[number], 40), signal.sigwait([40])
        join(*workers)
    """)
    workers = {event.process: number for number, event in enumerate(watched.of(Fork))}
    reported = [
        (workers[event.process], isinstance(event, Write), event.node.removeprefix(file()))
        for event in watched.of(Read, Write)
        if event.process in workers
    ]
    assert list(holdings(reported)) == list(holdings(steps))
    assert len(reported) < len(steps)


def test_a_loss_is_counted_and_leaves_nothing_believed_or_unknown(watch, file):
    code = """
        brief = spawn(time.sleep, 100)
        for n in range(40000):
            r, w = os.pipe()
            os.write(w, b"x"), os.close(r), os.close(w)
        get("secret")
        os.kill(brief, 9), os.waitpid(brief, 0)
        join(spawn(os.execv, "/bin/sh", ["sh", "-c", "echo; read _; echo > late"]))
        get("secret")
    """
    with watch(code, ring_mb=1) as watched:
        watched.paused()
        assert not watched.drain().of(Read, node=file("secret"))
        assert watched.sensor.lost()["ring full"] > 10000
        watched.until(lambda: watched.of(Exit, process=watched.of(Fork)[0].process), "the lost exit")
        watched.resume()
        watched.finish()
        assert watched.of(Read, node=file("secret"))
        shell = watched.of(Write, node=file("late"))[0].process
        assert watched.of(Fork, process=shell) and watched.of(Running, process=shell)[0].command.startswith("sh -c")


def test_noise_in_files_does_not_crowd_out_a_connection(watch):
    code = """
        server = socket.create_server(("127.0.0.1", 0))
        for n in range(30000):
            os.write(noise := os.memfd_create("noise"), b"x"), os.close(noise)
        step(server.getsockname()[1])
        join(spawn(lambda: server.accept()[0].recv(9)))
    """
    with watch(code, ring_mb=1) as watched:
        port = int(watched.paused())
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.send(b"hello")
            watched.finish()
        assert watched.sensor.lost() and watched.of(Read, node=f"socket:in:tcp:{port}")


def test_the_ring_wraps_around(watch):
    code = """
        for lap in range(8):
            for n in range(4000):
                os.write(file := os.memfd_create(f"{lap}-{n}"), b"x"), os.close(file)
            step()
    """
    with watch(code, ring_mb=1) as watched:
        for _ in range(8):
            watched.paused()
            watched.drain().resume()
        assert watched.nodes(Write, "file:") == {f"file:[memfd]/{lap}-{n}" for lap in range(8) for n in range(4000)}


def test_times_follow_the_clock_when_it_is_set(watch, file, monkeypatch):
    began, now = time.time(), time.time
    with watch("get('secret'); step(); put('out')") as watched:
        watched.paused()
        watched.drain()
        monkeypatch.setattr(time, "time", lambda: now() - 86400)
        watched.finish()
        assert began - 0.01 < watched.of(Read, node=file("secret"))[0].time < now() + 0.01
        assert began - 0.01 < watched.of(Write, node=file("out"))[0].time + 86400 < now() + 0.01


def test_a_connection_for_each_request_settles_and_still_passes_on_what_is_new(run, file, folder):
    (folder / "page").write_text("data")
    watched = run("""
        server = socket.socket(AF_UNIX)
        server.bind("door"), server.listen()
        def serve():
            for _ in range(300):
                with server.accept()[0] as client:
                    while client.recv(1):
                        get("page"), put("log"), client.send(b"!")
        service = spawn(serve)
        for n in range(300):
            if n == 250:
                get("secret")
            with socket.socket(AF_UNIX) as client:
                client.connect("door")
                for _ in range(5):
                    client.send(b"?"), client.recv(1)
        join(service)
    """)
    assert file("log") in watched.reached_from(file("secret"))
    assert len(watched.of(Read, node=file("page"))) < 40 and len(watched.of(Read, Write, node=None)) < 300 * 5
