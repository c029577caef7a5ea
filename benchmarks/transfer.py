"""Serve files on the loopback interface, and count what is fetched."""

import re
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def serving(folder):
    """The address, and counts of requests and bytes."""
    counts = Counter()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self):
            path, asked = folder / self.path.lstrip("/"), re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            size = path.stat().st_size if path.is_file() else 0
            first, last = (int(asked[1]), min(int(asked[2]), size - 1)) if asked and size else (0, size - 1)
            self.send_response(404 if not size else 206 if asked else 200)
            self.send_header("Content-Length", last + 1 - first)
            self.send_header("Content-Range", f"bytes {first}-{last}/{size}")
            self.end_headers()
            counts["requests"] += 1
            if size and self.command == "GET":
                with path.open("rb") as file:
                    file.seek(first)
                    self.wfile.write(file.read(last + 1 - first))
                counts["bytes"] += last + 1 - first

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", counts
        server.shutdown()
