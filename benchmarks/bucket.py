"""What a job in a bucket costs its client: python -m benchmarks.bucket [--scenes 100000]

The store is moto's on loopback, with made-up keys. Moto sorts all its keys for each page of a listing, so the many
scenes and their outputs are only names, which a layer in front of it adds to listings.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import threading
from bisect import bisect_right
from pathlib import Path
from urllib.parse import parse_qsl

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from benchmarks.pairs import print_table
from benchmarks.recorded import first_outcome, record_as_done
from rs_covgmm.batch.summary import SUMMARY_NAMES
from rs_covgmm.simulate.archive import write_archive
from rs_covgmm.storage.names import place_of

REAL = 20
TAG = '"0123456789abcdef0123456789abcdef"'
ENTRY = (
    "<Contents><Key>{}</Key><Size>{}</Size><ETag>{}</ETag>"
    "<LastModified>2024-01-01T00:00:00.000Z</LastModified></Contents>"
)
CLIENT = """
import re, resource, sys, time
from rs_covgmm.cli import main
began, sys.argv = time.time(), ["rs-covgmm", "batch", sys.argv[1]]
try:
    main()
finally:
    peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(time.time() - began, sum(resource.getrusage(resource.RUSAGE_SELF)[:2]), int(peak) / 1024)
"""


class Store:
    def __init__(self):
        self.moto, self.names, self.requests = DomainDispatcherApplication(create_backend_app), [], 0
        self.real = {}

    def __call__(self, request, start_response):
        self.requests += 1
        asked = dict(parse_qsl(request["QUERY_STRING"]))
        if not (self.names and asked.get("prefix") in ("d/", "out/") and "delimiter" not in asked):
            return self.moto(request, start_response)
        first = bisect_right(self.names, asked.get("continuation-token") or asked.get("start-after") or asked["prefix"])
        page = [name for name in self.names[first : first + 1000] if name.startswith(asked["prefix"])]
        listed = "".join(ENTRY.format(name, *self.real.get(name, (9, TAG))) for name in page)
        more = f"<NextContinuationToken>{page[-1]}</NextContinuationToken>" if len(page) == 1000 else ""
        start_response("200 OK", [])
        return [f"<ListBucketResult>{listed}{more}</ListBucketResult>".encode()]


def start(store):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, store, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.port}", AWS_REGION="us-east-1", no_proxy="127.0.0.1")
    os.environ.update(AWS_ACCESS_KEY_ID="made-up", AWS_SECRET_ACCESS_KEY="made-up", AWS_EC2_METADATA_DISABLED="true")
    return boto3.client("s3", region_name="us-east-1")


def add_finished(path, store, count):
    """The summary's files stay listed among the made-up names."""
    outcome, outputs = first_outcome(place_of("s3://scenes/out")), []
    store.names = [f"d/scene_{number:06}.tif" for number in range(count)]
    record_as_done(path, outcome, lambda _, name: outputs.append(f"out/{name}") or TAG)
    store.names += sorted([*outputs, *(f"out/{name}" for name in SUMMARY_NAMES)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=100_000)
    count, store, rows = parser.parse_args().scenes, Store(), []
    client = start(store)
    client.create_bucket(Bucket="scenes")
    with tempfile.TemporaryDirectory() as scratch:
        write_archive(home := Path(scratch), 256, 0, overwrite=False)
        keys = {"reference": "reference.tif", "targets": "d/*.tif", "out": "out"}
        (job := home / "job.toml").write_text("".join(f'{key} = "s3://scenes/{name}"\n' for key, name in keys.items()))
        client.upload_file(home / "reference.tif", "scenes", "reference.tif")

        def run(label):
            store.requests = 0
            said = subprocess.run([sys.executable, "-c", CLIENT, job], stdout=subprocess.PIPE, text=True, check=True)
            seconds, cpu, megabytes = map(float, said.stdout.splitlines()[-1].split())
            rows.append([label, f"{seconds:.1f}", f"{cpu:.1f}", f"{megabytes:.0f}", f"{store.requests:,}"])

        for first, last in ((0, REAL), (REAL, 6 * REAL)):
            for number in range(first, last):
                client.upload_file(home / "optical/2024-06-15.tif", "scenes", f"d/{number}.tif")
            run(f"{last - first} new")
        add_finished(job, store, count)
        run(f"{count:,} done, and a new summary")
        for name in SUMMARY_NAMES:
            stored = client.head_object(Bucket="scenes", Key=f"out/{name}")
            store.real[f"out/{name}"] = stored["ContentLength"], stored["ETag"]
        run(f"{count:,} done, unchanged")
    print_table(["Scenes", "Seconds", "The client's CPU seconds", "Its MB", "Requests"], rows)


if __name__ == "__main__":
    main()
