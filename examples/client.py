#!/usr/bin/env python3
"""Publishes, reads the message back, and spreads a file, with Python's standard library.

    REDY_SOCKET=/run/redy/redy.sock examples/client.py
    REDY_URL=http://127.0.0.1:7475 REDY_TOKEN_FILE=api.token examples/client.py
"""

import json
import os
import socket
import uuid
from collections.abc import Iterator
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit


class RedyError(Exception):
    """If `outcome` is "refused", the request certainly had no effect."""

    def __init__(self, problem: dict[str, str]) -> None:
        super().__init__(problem["message"])
        self.code = problem["code"]
        self.outcome = problem["outcome"]


class UnixConnection(HTTPConnection):
    def connect(self) -> None:
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.connect(os.environ.get("REDY_SOCKET", "/run/redy/redy.sock"))


def request(method: str, route: str, body: bytes = b"", **query: str) -> HTTPResponse:
    headers = {}
    if url := os.environ.get("REDY_URL"):
        connection = HTTPConnection(urlsplit(url).netloc)
        token = Path(os.environ["REDY_TOKEN_FILE"]).read_text().strip()
        headers["Authorization"] = f"Bearer {token}"
    else:
        connection = UnixConnection("localhost")
    connection.request(method, f"/v1/{route}?{urlencode(query)}", body, headers)
    response = connection.getresponse()
    if response.status >= 400:
        raise RedyError(json.load(response)["error"])
    return response


def publish(topic: str, payload: bytes, attempts: int = 3) -> int:
    """Returns the message's seq. Its id makes it safe to send again when the outcome is unknown."""
    message_id = str(uuid.uuid4())
    while True:
        try:
            receipt = json.load(request("POST", "publish", payload, topic=topic, id=message_id))
            return int(receipt["seq"])
        except RedyError as error:
            attempts -= 1
            if error.outcome == "refused" or attempts == 0:
                raise


def messages(topic_filter: str, from_seq: int) -> Iterator[dict[str, Any]]:
    for line in request("GET", "subscribe", b"", **{"filter": topic_filter, "from": str(from_seq)}):
        event = json.loads(line)
        if event["event"] == "message":
            yield event


def main() -> None:
    request("GET", "status", wait="30s")

    seq = publish("door/front", b"open")
    print(f"published at {seq}")
    message = next(messages("door/+", seq))
    print(message["seq"], message["topic"], message["payload"])

    artifact = json.load(request("PUT", "artifacts/greeting", b"hello"))
    print(f"{artifact['name']} is at version {artifact['version']}")
    print(request("GET", "artifacts/greeting").read().decode())


if __name__ == "__main__":
    main()
