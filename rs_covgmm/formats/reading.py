"""Read a STEM.json of any released version."""

from dataclasses import replace
from pathlib import Path

from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.record import FORMAT_VERSION, Finished, Record, as_registered, as_rejected
from rs_covgmm.formats.stored import from_json, read_bytes
from rs_covgmm.formats.validity import validity_as_recorded


def parse_record(text: str | bytes, name: object) -> Finished:
    remedy = "give the STEM.json that `register` wrote"
    record = from_json(Record, text, name, FORMAT_VERSION, "a result", remedy)
    if record.model and record.offset and record.accuracy:
        registered = as_registered(record, record.model, record.offset, record.accuracy, record.message)
        return replace(registered, valid=record.valid or validity_as_recorded(registered))  # before version 4
    if record.reason and not record.model:
        return replace(as_rejected(record, record.reason, record.message), warnings=record.warnings)
    raise CovgmmError(f"{name}: is not a result (it has neither a correction's figures nor a reason); {remedy}")


def read_record(path: Path) -> Finished:
    return parse_record(read_bytes(path), path)


def stored_files(path: Path) -> list[str]:
    """A result's JSON and GeoPackage, given either. Whatever uses the result must replace neither."""
    suffixes = (".json", ".gpkg")
    return [str(path.absolute().with_suffix(suffix)) for suffix in suffixes if path.suffix in suffixes]
