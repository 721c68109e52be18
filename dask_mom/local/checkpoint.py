"""Finished pieces on disk, so that a killed run resumes.

A checkpoint is a folder: ``checkpoint.json`` says what it belongs to, and each finished job has
one ``.npz`` file. Files appear by renaming, and carry checksums in case a machine lost power.
"""

import hashlib
import json
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dask_mom.errors import CheckpointError
from dask_mom.grid import Grid
from dask_mom.local.plan import Piece, Position
from dask_mom.sources.source import Fault, Status

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
_UNFINISHED = ".part"


class Checkpoint:
    """The pieces of one plan. Only the process that holds the client reads and writes them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def claim(self, facts: Mapping[str, str]) -> None:
        """Start a checkpoint for these facts, or check that the one there is about the same."""
        manifest = self.folder / _MANIFEST
        if manifest.is_file():
            self._compare(manifest, facts)
        elif self.folder.exists() and not self._is_unused():
            raise CheckpointError(
                f"checkpoint={str(self.folder)!r} exists and is not a checkpoint. "
                "Name a new or empty folder."
            )
        else:
            self.folder.mkdir(parents=True, exist_ok=True)
            with _appearing(manifest) as file:
                file.write(json.dumps({"format_version": FORMAT_VERSION, "facts": facts}).encode())

    def save(self, job: Position, piece: Piece) -> None:
        faults = np.array(json.dumps(piece.faults))
        with _appearing(self._path(job)) as file:
            np.savez(file, groups=piece.groups, summaries=piece.summaries, faults=faults)

    def load(self, job: Position) -> Piece | None:
        """None if the job is not finished, or its file is damaged."""
        try:
            with self._path(job).open("rb") as file, np.load(file) as stored:
                listed = json.loads(stored["faults"].item())
                faults = [Fault(chunk, Status(status), cause) for chunk, status, cause in listed]
                return Piece(stored["groups"], stored["summaries"], faults)
        except (OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile):
            return None

    def forget(self, job: Position) -> None:
        self._path(job).unlink(missing_ok=True)

    def _path(self, job: Position) -> Path:
        return self.folder / f"{'-'.join(map(str, job))}.npz"

    def _is_unused(self) -> bool:
        return self.folder.is_dir() and all(p.suffix == _UNFINISHED for p in self.folder.iterdir())

    def _compare(self, manifest: Path, facts: Mapping[str, str]) -> None:
        where, way_out = f"The checkpoint {self.folder}", "Name another folder, or delete this one."
        try:
            stored = json.loads(manifest.read_bytes())
            version, theirs = stored["format_version"], dict(stored["facts"])
        except (ValueError, KeyError, TypeError):
            raise CheckpointError(f"{where} has a damaged {_MANIFEST}. {way_out}") from None
        if version != FORMAT_VERSION:
            raise CheckpointError(
                f"{where} has format version {version}, and this release reads {FORMAT_VERSION}. "
                "Upgrade dask_mom."
            )
        changes = [
            f"{name} was {theirs.get(name)} and is now {facts.get(name)}"
            for name in {**facts, **theirs}
            if theirs.get(name) != facts.get(name)
        ]
        if changes:
            raise CheckpointError(
                f"{where} belongs to other data or settings: {'; '.join(changes)}. {way_out}"
            )


def describe_grid(grid: Grid) -> str:
    digest = hashlib.sha256(repr(grid.sizes).encode()).hexdigest()
    return f"{grid.counts} blocks ({digest[:12]})"


@contextmanager
def _appearing(path: Path) -> Iterator[BinaryIO]:
    """Write a file that is either whole or not there."""
    unfinished = path.with_name(uuid.uuid4().hex + _UNFINISHED)
    try:
        with unfinished.open("wb") as file:
            yield file
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
