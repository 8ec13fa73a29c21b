"""The operators' tool: `admin.py copy SOURCE TARGET`, or `admin.py send SOURCE PORT` to a port on loopback."""

import socket
import sys
import time


def main(verb: str, source: str, target: str) -> None:
    with open(source, "rb") as file:
        content = file.read()
        time.sleep(0.25)
    if verb == "copy":
        with open(target, "wb") as copy:
            copy.write(content)
            time.sleep(0.25)
    else:
        with socket.create_connection(("127.0.0.1", int(target))) as peer:
            peer.sendall(content)
            time.sleep(0.25)


if __name__ == "__main__":
    main(*sys.argv[1:])
