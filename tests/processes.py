"""The labelling page in a process of its own, as a user starts it."""

import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

from tests.conftest import SEARCH_PATH


@contextmanager
def labelling_page(*arguments):
    """Run `lightning-dufp label` on a free port, and yield its address once the page answers."""
    command = [sys.executable, "-m", "lightning_dufp", "label", *map(str, arguments), "--no-browser", "--port", "0"]
    environment = os.environ | {"PYTHONPATH": SEARCH_PATH}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        (limit := threading.Timer(200, server.kill)).start()
        try:
            addresses = (found[0] for line in server.stdout if (found := re.search(r"http://\S+", line)))
            address = next(addresses, None)
            assert address, f"{command} printed no address"
            with build_opener(ProxyHandler({}), HTTPCookieProcessor()).open(address, timeout=100) as page:
                assert b"<html" in page.read()
            yield address
        finally:
            limit.cancel()
            server.kill()
