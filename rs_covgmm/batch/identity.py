"""Tell which of a job's scenes are those of its earlier runs, though moved, renamed or delivered again."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import count
from typing import NamedTuple, Self

from rs_covgmm.batch.build.manifests import Manifest, key_of
from rs_covgmm.batch.rows import Row, storable
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.state import SCENE
from rs_covgmm.errors import redact
from rs_covgmm.storage.names import parts_of


class Marks(NamedTuple):
    """What a scene is known by."""

    name: str
    target: str
    references: tuple[str, ...]
    content: str

    @classmethod
    def of(cls, scene: JobScene, content: str) -> Self:
        return cls(storable(scene.key), redact(scene.target), tuple(map(redact, scene.references)), content)


class Known(NamedTuple):
    """What planning needs to know of a scene of an earlier run."""

    marks: Marks
    outputs: str
    result_stamp: str | None
    """The stamp of its STEM.json."""
    is_dropped: bool
    is_in_place: bool

    @classmethod
    def of(cls, row: Row, manifest: Manifest | None) -> Self:
        marks = Marks(row.scene, row.target, tuple(row.references), row.contents[0] if row.contents else "")
        result = manifest.files.get(f"{row.outputs}.json") if manifest else None
        return cls(
            marks, row.outputs, result.stamp if result else None, row.is_dropped, bool(manifest and manifest.changed)
        )


def identify(
    scenes: Sequence[Marks], known: dict[str, Known], are_missing: Callable[[list[str]], set[str]]
) -> list[str]:
    """The name of each scene's step: that of the earlier scene which it is, or else a new one.

    A scene whose content is found under another name has moved there, unless it still lies under its own: then the
    other is a copy, and a scene of its own.
    """
    steps, free = dict[int, str](), dict(sorted(known.items(), key=lambda each: each[1].is_dropped))

    def pair_by(trait: Callable[[Marks], Hashable], among: Iterable[str]) -> None:
        earlier = defaultdict(list)
        for step in (step for step in among if step in free):
            earlier[trait(free[step].marks)].append(step)
        for number, scene in enumerate(scenes if earlier else ()):
            if number not in steps and (found := earlier.get(trait(scene))):
                steps[number] = found.pop(0)
                del free[steps[number]]

    pair_by(lambda each: each, list(free))
    pair_by(lambda each: each[1:], list(free))
    pair_by(lambda each: (each.target, each.content), list(free))
    wanted, targets = (
        {each.content for at, each in enumerate(scenes) if at not in steps},
        {each.target for each in scenes},
    )
    may_have_moved = {step: each.marks.target for step, each in free.items() if each.marks.content in wanted}
    left = targets | are_missing([name for name in may_have_moved.values() if name not in targets])
    moved = [step for step, name in may_have_moved.items() if name in left]
    pair_by(lambda each: (each.name, each.content), list(free))
    pair_by(lambda each: (parts_of(each.target)[-1], each.content), moved)
    pair_by(lambda each: each.content, moved)
    pair_by(lambda each: (each.target, each.references), list(free))
    pair_by(lambda each: each.target, list(free))
    pair_by(lambda each: each.name, list(free))

    taken = set(known)
    for number, scene in enumerate(scenes):
        if number not in steps:
            steps[number] = next(name for salt in count() if (name := step_name(scene.name, salt)) not in taken)
            taken.add(steps[number])
    return [steps[number] for number in range(len(scenes))]


def step_name(scene: str, salt: int = 0) -> str:
    """The name of the step for a scene that is first seen under this name."""
    return SCENE + key_of(scene, salt)[:16]
