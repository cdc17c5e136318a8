"""Servers and a browser for the tests."""

import contextlib
import socket
import subprocess
import time
import urllib.request


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def serving(command, port, **options):
    """Start a server, wait until it answers, and kill it without warning."""
    address = f"http://127.0.0.1:{port}/"
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            for _ in range(1500):
                with contextlib.suppress(OSError), urllib.request.urlopen(address):
                    break
                assert process.poll() is None
                time.sleep(0.2)
            yield address
        finally:
            process.kill()
