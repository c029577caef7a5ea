import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support import cli, copy


@dataclass
class Archive:
    """A job in a folder of its own."""

    home: Path

    def write(self, *lines, reference='"reference.tif"', targets='["archive/**/*.tif"]', out='"out"'):
        self.job.write_text("\n".join([f"reference = {reference}", f"targets = {targets}", f"out = {out}", *lines]))

    @property
    def job(self):
        return self.home / "job.toml"

    def add(self, name, source):
        return copy(source, self.home / "archive" / name)

    def run(self, *flags, status=0):
        """The scenes that this run did, each with its line of the log."""
        events = map(json.loads, cli("batch", self.job, "--json", *flags, status=status).splitlines())
        return {event["scene"]: event for event in events if event["event"] == "scene"}

    def plan(self):
        return {
            each["scene"]: each for each in map(json.loads, cli("batch", self.job, "--dry-run", "--json").splitlines())
        }

    def status(self):
        return json.loads(cli("status", self.home / "out", "--json"))


@pytest.fixture
def archive(scenes, tmp_path):
    copy(scenes.reference, tmp_path / "reference.tif")
    archive = Archive(tmp_path)
    archive.write()
    return archive
