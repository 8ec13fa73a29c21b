"""The site's application, behind nginx. /run/NAME starts one of the staged scripts, in place of an exploit."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PORT, PAYMENTS = map(int, sys.argv[1:])
STAGED = json.loads(Path("staged.json").read_text())


class App(BaseHTTPRequestHandler):
    def do_GET(self):
        page, _, name = self.path.removeprefix("/app/").partition("/")
        body = getattr(self, f"page_{page}")(name)
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def page_order(self, name):
        with closing(sqlite3.connect("db/shop.db", timeout=30)) as db, db:
            db.execute("CREATE TABLE IF NOT EXISTS orders (name)")
            db.execute("INSERT INTO orders VALUES (?)", (name,))
        with socket.create_connection(("127.0.0.1", PAYMENTS)) as payments:
            payments.sendall(Path("secrets/payments.key").read_bytes())
        return b"ordered\n"

    def page_upload(self, name):
        with tempfile.NamedTemporaryFile("w", dir="uploads", delete=False) as file:
            file.write(f"{name}\n")
        os.rename(file.name, f"uploads/{os.urandom(8).hex()}.txt")
        return b"stored\n"

    def page_report(self, name):
        script = 'd=$(mktemp -d -p tmp); sort www/index.html | gzip >$d/report; mv $d/report reports/$$.gz; rm -r "$d"'
        return subprocess.check_output(["sh", "-ec", script])

    def page_run(self, name):
        return b"%d" % subprocess.Popen(["sh", "-ec", STAGED[name]], stdin=subprocess.DEVNULL).pid

    def log_message(self, format, *args):
        with open("log/app.log", "a") as log:
            print(self.client_address, format % args, file=log)


ThreadingHTTPServer(("127.0.0.1", PORT), App).serve_forever()
