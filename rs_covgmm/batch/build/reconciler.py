"""The reconciler: a step is built if its key or its files differ from its manifest's. No other code compares keys."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from rs_covgmm.batch.build.ledger import Ledger
from rs_covgmm.batch.build.manifests import HIDDEN, Manifest
from rs_covgmm.batch.build.publishing import save_manifest
from rs_covgmm.batch.build.steps import Step, as_current, build_step
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.storage.stores import Store

Why = Literal["new", "unfinished", "changed", "retry", "missing", "edited"]


@dataclass(frozen=True)
class Reconciler:
    store: Store
    ledger: Ledger
    may_write: bool

    @cached_property
    def stamp_of(self) -> Callable[[str], str | None]:
        """A function that gives the stamp of any output, as it was before this run wrote to it."""
        return self.store.survey(without=HIDDEN)

    def why(self, step: Step, may_retry: Callable[[Failure], bool] = lambda _: False) -> Why | None:
        """Why a step is stale; None if it is current. One that has failed stays so, unless it ``may_retry``."""
        if not (manifest := self.ledger.manifest(step.name)):
            return "new"
        if manifest.key != step.key:
            return "changed" if manifest.key else "unfinished"
        if manifest.failure:
            return "retry" if may_retry(manifest.failure) else None
        stamps = {name: self.stamp_of(name) for name in manifest.files}
        if None in stamps.values():
            return "missing"
        touched = {name: file for name, file in manifest.files.items() if file.stamp != stamps[name]}
        checked = {
            name: found for name, file in touched.items() if (found := as_current(self.store, name, file, stamps[name]))
        }
        if len(checked) < len(touched):
            return "edited"
        if checked:  # as after a copy. With their new stamps, they are not read again.
            self.amend(replace(manifest, files={**manifest.files, **checked}))
        return None

    def has_tried(self, name: str, key: str) -> bool:
        """Whether a step has been built with this key, or has failed with it."""
        return (manifest := self.ledger.manifest(name)) is not None and manifest.key == key

    def reconcile(self, step: Step, workers: int = 1) -> Manifest:
        """Build a step in this process, if it is stale."""
        manifest = None if self.why(step) else self.ledger.manifest(step.name)
        return manifest or self.build(step, workers)

    def build(self, step: Step, workers: int = 1) -> Manifest:
        self.ledger.will_change()
        self.ledger.index(manifest := build_step(self.store, step, workers))
        return manifest

    def amend(self, manifest: Manifest) -> None:
        """Store a manifest anew, with no change to its files."""
        if self.may_write:
            self.ledger.will_change()
            manifest = save_manifest(self.store, manifest)
        self.ledger.index(manifest)
