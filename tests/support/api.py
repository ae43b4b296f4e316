"""Calling a worker's HTTP API. Needs no pytest."""

import http.client
import json
from contextlib import closing

from tests.support.waiting import wait_for
from tests.support.workers import Worker


def api_of(worker: Worker) -> str:
    """The address that `--api` bound."""
    return wait_for(lambda: worker.logged("serving the API"), "the API", timeout=150)[0]["api"]


def request(address: str, path: str, body=None, headers=None, timeout: float = 60):
    """The status code and the reply. With a body, which is bytes or is sent as JSON, a POST."""
    data = json.dumps(body) if isinstance(body, dict | list) else body
    with closing(http.client.HTTPConnection(address, timeout=timeout)) as connection:
        connection.request("GET" if body is None else "POST", path, data, headers or {})
        response = connection.getresponse()
        is_json = response.getheader("Content-Type") == "application/json"
        return response.status, json.load(response) if is_json else response.read()
