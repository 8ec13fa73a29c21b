"""Maps a file, and hands its start to the beacon as an argument."""

import mmap
import os
import sys

with open(sys.argv[1], "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
    os.execv("opt/beacon", ["beacon", "-c", f'echo "$0" >/dev/udp/127.0.0.1/{sys.argv[2]}', content[:5].decode()])
