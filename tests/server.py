"""A loopback HTTP server for one folder: ``python -m tests.server FOLDER`` prints its port.

It serves byte ranges. Below /private it wants a password or a token; below /named, a certain user agent.
Below /bare it gives no ETag. What it has served is listed in requests.log.
If NAME.fault exists, it is JSON: the `status` for requests that reach past byte `after`, at most so many `times`.
With 206 as that status, the connection is dropped after the headers.
"""

import base64
import json
import re
import sys
import threading
import zlib
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

SECRET = "open-sesame"
FAULTS = Counter()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name, _, query = self.path.lstrip("/").partition("?")
        path, password = Path(sys.argv[1], unquote(name)), base64.b64encode(f"user:{SECRET}".encode()).decode()
        if name.startswith("named") and self.headers["User-Agent"] != "the-client":
            return self.answer(403, b"", {})
        if name.startswith("private") and SECRET not in query and password not in self.headers.get("Authorization", ""):
            return self.answer(401, b"", {"WWW-Authenticate": "Basic"})
        if not path.is_file():
            return self.answer(404, b"", {})
        data, asked = path.read_bytes(), re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if status := self.fault(Path(f"{path}.fault"), int(asked[2]) if asked else 0):
            if status != 206:
                return self.answer(status, b"", {})
            self.send_response(status)
            self.send_header("Content-Range", f"bytes {asked[1]}-{len(data) - 1}/{len(data)}")
            self.send_header("Content-Length", len(data) - int(asked[1]))
            return self.end_headers()
        version = {} if name.startswith("bare") else {"ETag": f'"{zlib.crc32(data)}"'}
        with Path(sys.argv[1], "requests.log").open("a") as log:
            print(self.command, name, file=log)
        if not asked:
            return self.answer(200, data, version)
        first, last = int(asked[1]), min(int(asked[2]), len(data) - 1)
        return self.answer(
            206, data[first : last + 1], {"Content-Range": f"bytes {first}-{last}/{len(data)}"} | version
        )

    do_HEAD = do_GET

    def fault(self, path, reach):
        fault = json.loads(path.read_text()) if path.exists() else {}
        if fault and reach > fault["after"]:
            FAULTS[path] += 1
            return fault["status"] if FAULTS[path] <= fault.get("times", FAULTS[path]) else None

    def answer(self, status, body, headers):
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body), "Accept-Ranges": "bytes"}).items():
            self.send_header(key, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


@contextmanager
def answering_with(answer):
    class Answering(Handler):
        def do_GET(self):
            asked, sent = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fields = dict(parse_qsl(asked.query)) | json.loads(sent or "{}") | {"method": self.command}
            status, body = answer(asked.path, fields)
            self.answer(status, body if isinstance(body, bytes) else json.dumps(body).encode(), {})

        do_POST = do_GET

        def do_HEAD(self):
            self.answer(404, b"", {})

        def answer(self, *parts):
            with suppress(ConnectionError):  # the client has given up
                super().answer(*parts)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Answering) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


if __name__ == "__main__":
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        print(server.server_port, flush=True)
        server.serve_forever()
