"""A daemon that takes data on a Unix socket and has the uploader send it. With a file's name, the client."""

import socket
import socketserver
import subprocess
import sys
from pathlib import Path


class Relay(socketserver.StreamRequestHandler):
    def handle(self):
        subprocess.run(["opt/uploader", "-qs", "--data-binary", "@-", sys.argv[2]], input=self.rfile.read(), check=True)


class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    pass


if sys.argv[1] == "--serve":
    Path("relay.sock").unlink(missing_ok=True)
    Server("relay.sock", Relay).serve_forever()
else:
    with socket.socket(socket.AF_UNIX) as client:
        client.connect("relay.sock")
        client.sendall(Path(sys.argv[1]).read_bytes())
        client.shutdown(socket.SHUT_WR)
        client.recv(1)
