"""What a person may call a scene: its name in the summary, its file's path, or any end of those."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.naming import stem
from rs_covgmm.storage.names import full_name, parts_of, with_options


class SceneNames:
    def __init__(self, targets: Mapping[str, str], home: Path) -> None:
        """Index a job's scenes by every name that a person may give them.

        ``targets`` are by their scenes' keys, and relative paths start from ``home``.
        """
        self._keys, self._home, self._called = set(targets), home, defaultdict(set)
        for key, target in targets.items():
            parts = parts_of(key)
            ends = ("/".join(parts[first:]) for first in range(len(parts)))
            for name in (*ends, key.removesuffix(Path(key).suffix), stem(target), with_options(target).source):
                self._called[name].add(key)

    def key_of(self, name: str, source: object) -> str | None:
        """The key of the scene that a name stands for.

        None if no scene is called so. ``source`` is blamed if several are.
        """
        if name in self._keys:
            return name
        name = name.replace("\\", "/").removeprefix("./")
        found = (
            [name] if name in self._keys else sorted(self._called[name] or self._called[full_name(name, self._home)])
        )
        if len(found) > 1:
            raise CovgmmError(f"{source}: {name} could be {found[0]} or {found[1]}; give the name in summary.csv")
        return found[0] if found else None
