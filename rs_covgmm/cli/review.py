"""``rs-covgmm review``."""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.base import Command
from rs_covgmm.errors import ArgumentError

if TYPE_CHECKING:
    from rs_covgmm.batch.reviewing import Word

_WORDS: dict[str, "Word"] = {
    "--accept": "accepted",
    "--as-delivered": "as_delivered",
    "--reject": "rejected",
    "--reset": None,
}


class ReviewCommand(Command):
    """The ``review`` command, whose flags may come several times, and whose order among the scenes counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta["words"] = list(args)
        return super().parse_args(ctx, args)


def review(
    ctx: typer.Context,
    out: Annotated[Path, terminal.place("OUT", "A job's out folder.")],
    scenes: Annotated[list[str], Argument(metavar="SCENE...", help="Names in the summary, or the targets' paths.")],
    accept: Annotated[bool, Option("--accept", help="Deliver the correction that was found.")] = False,
    as_delivered: Annotated[bool, Option("--as-delivered", help="Deliver a scene where it says it lies.")] = False,
    reject: Annotated[bool, Option("--reject", help="Deliver none.")] = False,
    reset: Annotated[bool, Option("--reset", help="Take a decision back.")] = False,
    by: Annotated[str | None, Option(metavar="NAME", help="Whose word it is.  [default: your login]")] = None,
) -> None:
    """Overrule a job's verdict on some scenes, until their pixels change.

    Each flag is for the scenes that stand before it, so one command can accept some and reject others.
    """
    if not (accept or as_delivered or reject or reset):
        raise ArgumentError("give --accept, --reject or --reset after the scenes")
    from rs_covgmm.batch.log import QuietLog
    from rs_covgmm.batch.reviewing import review_scenes

    warnings: list[str] = []
    done = review_scenes(out, _decided(ctx.meta["words"], scenes), by, QuietLog(warnings.append))
    for row in done:
        waits = "It is recorded. The job file is not here, so its next run in this folder writes the files."
        terminal.say(f"{row.verdict} {row.scene}: {waits if row.verdict == 'pending' else row.message}")
    for warning in warnings:
        terminal.say(f"warning: {warning}")
    raise typer.Exit(terminal.FAILED if any(row.verdict == "failed" for row in done) else 0)


def _decided(args: list[str], scenes: list[str]) -> list[tuple[str, "Word"]]:
    """Pair each scene on the command line with its decision.

    If a flag comes before every scene, each is for the scenes after it.
    """
    kept, waiting = list[str](), list(scenes)
    for before, word in zip(["", *args][-2::-1], args[::-1], strict=True):  # from the end, since OUT comes first
        if word in _WORDS:
            kept.append(word)
        elif waiting and word == waiting[-1] and before != "--by":
            kept.append(waiting.pop())
    if kept[-1] in _WORDS:
        kept.reverse()
    if kept[0] not in _WORDS:
        raise ArgumentError(f"'{kept[0]}' has no decision; end with --accept, --reject or --reset")
    decided, flag = [], kept[0]
    for before, word in pairwise(kept):
        if word in _WORDS and before in _WORDS:
            raise ArgumentError(f"{word} and {before} stand together; give each scene one decision")
        flag = word if word in _WORDS else flag
        decided += [] if word in _WORDS else [(word, _WORDS[flag])]
    return decided
