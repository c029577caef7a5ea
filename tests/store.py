"""An S3 server on loopback: moto's, in a process of its own, which notes each request and can be told to spoil some."""

import json
import logging
import os
import re
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager
from pathlib import Path

import boto3


class Store:
    def __init__(self, folder, address):
        self._folder, self.name = folder, f"scenes-{uuid.uuid4().hex[:8]}"
        self.client = boto3.Session().client("s3", endpoint_url=address, region_name="us-east-1")
        self.spoil()
        self.client.create_bucket(Bucket=self.name)

    @staticmethod
    @contextmanager
    def started(folder):
        """The server's address."""
        with subprocess.Popen([sys.executable, __file__, folder], stdout=subprocess.PIPE, text=True) as server:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
            server.kill()

    @staticmethod
    def point_at(address, monkeypatch):
        """Every client goes there, with made-up keys."""
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        variables = {"ENDPOINT_URL": address, "REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}
        for name, value in (variables | {"ACCESS_KEY_ID": "made-up-id", "SECRET_ACCESS_KEY": "made-up-secret"}).items():
            monkeypatch.setenv(f"AWS_{name}", value)
        monkeypatch.setenv("no_proxy", "127.0.0.1")

    def spoil(self, requests=None, status=None, drops_conditions=False):
        """Those that match a regular expression get a status. A conditional one ends in `if`."""
        (self._folder / "new").write_text(json.dumps([requests, status, drops_conditions]))
        (self._folder / "new").replace(self._folder / "faults")

    def requests(self):
        """Those since the last call, each as its method and its key."""
        lines = (self._folder / "requests").read_text().splitlines()
        (self._folder / "requests").write_text("")
        return [line.replace(f"/{self.name}", "").split()[:2] for line in lines]

    def __truediv__(self, key):
        return f"s3://{self.name}/{key}"

    def put(self, key, content):
        body = content if isinstance(content, bytes) else content.read_bytes()
        self.client.put_object(Bucket=self.name, Key=key, Body=body)
        return self / key

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def fetch(self, key, folder):
        (path := folder / key.replace("/", "_")).write_bytes(self.get(key))
        return path

    def delete(self, key):
        self.client.delete_object(Bucket=self.name, Key=key)

    def keys(self, start=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=start)
        return [each["Key"] for page in pages for each in page.get("Contents", [])]


def serve(folder):
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto, alone, conditions = (
        DomainDispatcherApplication(create_backend_app),
        threading.Lock(),
        ("HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"),
    )

    def answer(request, start_response):
        line = f"{request['REQUEST_METHOD']} {request['PATH_INFO']}/{' if' * any(map(request.get, conditions))}"
        with (folder / "requests").open("a") as log:
            print(line, file=log)
        spoilt, status, drops_conditions = json.loads((folder / "faults").read_text())
        if spoilt and re.search(spoilt, line):
            start_response(f"{status} Spoilt", [("Content-Length", "0")])
            return []
        with alone:  # moto checks a condition and then writes, in two steps
            passed_on = {key: value for key, value in request.items() if not (drops_conditions and key in conditions)}
            return list(moto(passed_on, start_response))

    (folder / "faults").write_text("[null, null, false]")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, answer, threaded=True)
    print(server.port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
