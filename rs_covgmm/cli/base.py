"""What every command is: one with a plain help page, whose failures are one line.

Typer's own groups of options need Rich, which takes longer to load than we do.
"""

import re
from typing import Any

from typer.core import TyperCommand

from rs_covgmm.cli.terminal import one_line_failures

_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?,?", re.IGNORECASE)
_TAKE_BOUNDS = ("--crop", "--site")


class Command(TyperCommand):
    """An option's ``rich_help_panel`` names its group. Groups come in the order of their first options."""

    def invoke(self, ctx: Any) -> Any:
        with one_line_failures():
            return super().invoke(ctx)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(str(each.metavar) for each in self.params if each.param_type_name == "argument")]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for each in self.get_params(ctx):
            if each.param_type_name == "argument":
                groups["Arguments"].append((str(each.metavar), getattr(each, "help", None) or ""))
            elif row := each.get_help_record(ctx):
                group = getattr(each, "rich_help_panel", None) or "Options"
                groups.setdefault(group, []).append((re.sub(r"[<\[](\S+)[>\]]", r"\1", row[0]), row[1]))
        for title, rows in groups.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Four bounds may be four words, as GDAL's programs take them."""
        args = list(args)
        for index, word in enumerate(args):
            bounds = args[index + 1 : index + 5]
            if word in _TAKE_BOUNDS and len(bounds) == 4 and all(map(_NUMBER.fullmatch, bounds)):
                args[index : index + 5] = [f"{word}={' '.join(bounds)}"]
        return super().parse_args(ctx, args)
