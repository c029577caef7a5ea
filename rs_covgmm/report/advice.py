"""Advice names the command's options. In a job, those are keys of its file."""

import re
from dataclasses import fields

from rs_covgmm.settings import ApplySettings, Settings

_KEYS = {each.name: " under [apply]" for each in fields(ApplySettings)} | {each.name: "" for each in fields(Settings)}
_OPTION = re.compile(
    r"(?<![\w/-])--([a-z]+(?:-[a-z]+)*)(?![\w/-])(?: (global|local|nonrigid|affine|projective|own)\b)?"
)


def with_job_keys(text: str) -> str:
    """Reword advice for a job file.

    ``--search global`` becomes ``search = "global"``. Options that a job has no key for stay.
    """

    def key(option: re.Match[str]) -> str:
        if (name := option[1].replace("-", "_")) not in _KEYS:
            return option[0]
        return (f'{name} = "{option[2]}"' if option[2] else f"`{name}`") + _KEYS[name]

    return _OPTION.sub(key, text)
