"""Writes files so that a kill or a full disk never leaves half of one under its real name."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fracfem._errors import InputError


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn the system's failures into a message for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"out: cannot write to {folder} ({error.strerror or error}); choose another folder"
        ) from None


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A hidden folder inside `folder`, from which finished files are moved into place."""
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as stage:
            yield Path(stage)


def check_writable(folder: Path) -> None:
    with staging(folder):
        pass


def publish(finished: Path, target: Path) -> None:
    with finished.open("rb") as file:
        os.fsync(file.fileno())
    finished.replace(target)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write to, which becomes `path` once the block has succeeded."""
    with staging(path.parent) as stage:
        yield stage / path.name
        publish(stage / path.name, path)
