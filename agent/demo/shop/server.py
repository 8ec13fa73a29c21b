"""Serves pages, takes orders, and runs a shell command for each invoice.

It has no real hole. A secret path, which only the demo knows, runs one fixed command in place of an exploit.
"""

import json
import subprocess
import tempfile
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

LINGER = 0.25


class Shop(BaseHTTPRequestHandler):
    commands: dict[str, str]

    def do_GET(self) -> None:
        with open("www/index.html", "rb") as page:
            time.sleep(LINGER)
            if command := self.commands.get(self.path):
                subprocess.run(["/bin/sh", "-c", command], check=True)
            self._answer(page.read())

    def do_POST(self) -> None:
        with tempfile.NamedTemporaryFile(dir="orders") as order:
            order.write(self.rfile.read(min(1000, int(self.headers["Content-Length"]))))
            order.flush()
            time.sleep(LINGER)
        self._answer(b"thank you\n")

    def _answer(self, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


def main() -> None:
    Shop.commands = json.loads(Path("commands.json").read_text())
    ThreadingHTTPServer.request_queue_size = 64
    server = ThreadingHTTPServer(("127.0.0.1", 0), Shop)
    Path("port").write_text(f"{server.server_port}\n")
    server.serve_forever()


if __name__ == "__main__":
    main()
