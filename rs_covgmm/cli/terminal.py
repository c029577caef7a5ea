"""What all commands share: options, failures as one line, progress, and printing."""

import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.storage.names import address_of, place_of

if TYPE_CHECKING:
    from rs_covgmm.formats.record import Finished

# Exit statuses.
FAILED = 1
USAGE = 2
REJECTED = 3

OUT = typer.Option("--out", "-o", metavar="DIR", parser=place_of, help="The folder or bucket address to write to.")
Out = Annotated[Path, OUT]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
Force = Annotated[bool, typer.Option("--force", help="Go on where the result is not valid.")]
RUNNING = "Running and reporting"
STABLE = "Fit only on this ground: polygons, or a raster's non-zero pixels."
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.", rich_help_panel=RUNNING)]
Report = Annotated[bool, typer.Option("--report/--no-report", help="Write STEM.html.", rich_help_panel=RUNNING)]
WritePoints = Annotated[
    bool,
    typer.Option("--write-points", help="Also write STEM.points, for QGIS's Georeferencer.", rich_help_panel=RUNNING),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Cores to use.  [default: all, up to 8]", rich_help_panel=RUNNING)
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="tcp://HOST:PORT", help="Run on this Dask cluster.", rich_help_panel=RUNNING)
]

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def place(metavar: str, help: str) -> Any:
    """An argument that is a path, or an address in a bucket."""
    return typer.Argument(metavar=metavar, parser=place_of, help=help)


def say(text: str, error: bool = False) -> None:
    """Print one line. A file's name can neither break it nor steer the terminal."""
    stream = sys.stderr if error else sys.stdout
    line = _UNPRINTABLE.sub(lambda found: repr(found[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def silence_libraries() -> None:
    """libtiff and PROJ print their own complaints beside the errors that we word. Only Python keeps stderr."""
    if sys.stderr is None or os.environ.get("RS_COVGMM_DEBUG"):
        return
    logging.getLogger("distributed.client").disabled = True  # of a worker's death, which Dask recovers from
    ours = os.fdopen(os.dup(2), "w", buffering=1, encoding=sys.stderr.encoding, errors="backslashreplace")
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    sys.stderr = ours


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _fail(message: object, status: int) -> NoReturn:
    say(f"rs-covgmm: {message}", error=True)
    raise typer.Exit(status)


@contextmanager
def one_line_failures() -> Iterator[None]:
    """Turn errors and signals into a line and an exit status. RS_COVGMM_DEBUG=1 shows tracebacks and warnings."""
    debug, main_thread = os.environ.get("RS_COVGMM_DEBUG"), threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _terminate) if main_thread else None
    try:
        with warnings.catch_warnings():
            if not debug:
                warnings.simplefilter("ignore")
            yield
    except (typer.Exit, BrokenPipeError):
        raise
    except ArgumentError as error:
        _fail(re.sub(r"\b([a-z]+)_([a-z]+)\b(?!['.])", r"--\1-\2", str(error)), USAGE)
    except CovgmmError as error:
        _fail(error, FAILED)
    except KeyboardInterrupt as stop:
        _fail("stopped; what was finished is kept", 143 if isinstance(stop, _Terminated) else 130)
    except Exception as error:
        if debug:
            raise
        _fail(CovgmmError(f"unexpected {error!r}; run with RS_COVGMM_DEBUG=1 and report what it prints"), FAILED)
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def show_result(record: "Finished", written: list[Path], as_json: bool) -> None:
    """Print a result's summary, and exit with its status."""
    from rs_covgmm.formats.stored import to_json
    from rs_covgmm.report import wording

    if as_json:
        typer.echo(to_json(record), nl=False)
    else:
        say(wording.headline(record))
        notes = [("Warning", warning) for warning in record.warnings]
        files = [("" if index else "Wrote", address_of(path)) for index, path in enumerate(written)]
        command = wording.map_command(record, next(path for path in written if path.suffix == ".json"))
        for label, text in (*wording.findings(record), *notes, *files, *([("To map", command)] if command else [])):
            say(f"  {label:<13}{text}")
    raise typer.Exit(REJECTED if record.reason else 0)
