"""Lends Linux's PostgreSQL, promtool and Chromium to the tests under Wine.

They are the product's counterparts, so they need not be built for Windows. Run as a script, this
makes an .exe for each. That starts the Linux program, and relays its streams and its exit status
over loopback sockets, since Wine hands a Linux process neither.
"""

import _winapi
import msvcrt
import os
import re
import shlex
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

POSTGRES = "initdb", "postgres", "pg_ctl", "pg_basebackup"
WINDOWS_PATH = re.compile(r'\b([CZ]):(\\[^"]*)')


def for_linux(text):
    def path(found):
        return f"/root/.wine/dosdevices/{found[1].lower()}:" + re.sub(r"\\+", "/", found[2])

    return WINDOWS_PATH.sub(path, text)


def send(descriptor, connection):
    """Paths are in what Playwright tells the browser too."""
    with suppress(OSError):
        while data := os.read(descriptor, 1 << 16):
            connection.sendall(for_linux(data.decode("latin-1")).encode("latin-1"))
        connection.shutdown(socket.SHUT_WR)


def receive(descriptor, connection):
    with suppress(OSError), open(descriptor, "wb", closefd=False) as stream:
        while data := connection.recv(1 << 16):
            stream.write(data)
            stream.flush()


def main():
    name = Path(sys.argv[0]).stem
    command = shlex.join([name, *map(for_linux, sys.argv[1:])])
    if name in POSTGRES:  # it refuses to run as root
        command = f"chown nobody . && setpriv --reuid nobody /usr/lib/postgresql/*/bin/{command}"
    relays = [send, receive, receive, *([send, receive] if name == "chromium" else [])]
    listener = socket.create_server(("127.0.0.1", 0))
    address = f"/dev/tcp/127.0.0.1/{listener.getsockname()[1]}"
    streams = " ".join(f"{number}<>{address}" for number in range(len(relays)))
    script = f"export PATH=/usr/bin; ({command}) {streams}; echo $? >{address}"
    line = subprocess.list2cmdline(["Z:\\bin\\bash", "-c", script])
    _winapi.CreateProcess(None, line, None, None, False, 0, None, None, None)  # with no handle
    threads = []
    for number, relay in enumerate(relays):
        msvcrt.setmode(number, os.O_BINARY)
        threads.append(threading.Thread(target=relay, args=(number, listener.accept()[0])))
        threads[-1].start()
    status = int(listener.accept()[0].recv(16))
    for thread in threads[1:3]:
        thread.join(1)
    os._exit(status)


if __name__ == "__main__":
    from distlib.scripts import ScriptMaker

    maker = ScriptMaker(None, sys.prefix)
    maker.variants, maker.clobber = {""}, True
    maker.make_multiple([f"{name} = lend:main" for name in (*POSTGRES, "promtool", "chromium")])
