"""Files that appear whole or not at all, even across a power cut."""

import errno
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

# Each file's place in a store, and its content or the staged file that holds it.
Contents = Mapping[str, bytes | Path]

SCRATCH = ".writing"

_WRITERS = 16


def put(folder: Path, files: Contents) -> None:
    """Write files under `folder`, no two of them side by side."""
    sources = {
        key: content if isinstance(content, Path) else (folder / key).with_name(SCRATCH)
        for key, content in files.items()
    }
    try:
        with explaining(folder):
            for key in files:
                (folder / key).parent.mkdir(exist_ok=True)
            _write(sources, files)
            for key, file in sources.items():
                os.replace(file, folder / key)
    except OSError:
        for file in sources.values():
            with suppress(OSError):
                file.unlink()
        raise


def stage(folder: Path, files: Contents) -> Contents:
    """Write files under names of their own in a store's staging `folder`, for `put` to move into place."""
    with explaining(folder.parent):
        # Two workers may be given the same chunk.
        staged = {key: folder / uuid4().hex for key in files}
        _write(staged, files)
    return staged


def sync_folder(folder: Path) -> None:
    # Windows and some network file systems cannot do this.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def explaining(store: Path) -> Iterator[None]:
    """Say what an error of the disk means for the sweep."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk is full or a quota is reached" if full else "the store cannot be written"
        advice = "Finished chunks are kept: the same sweep resumes once this is mended"
        raise OSError(error.errno, f"{cause} ({error.strerror}). {advice}", str(store)) from error


def _write(paths: dict[str, Path], files: Contents) -> None:
    pending = {paths[key]: content for key, content in files.items() if isinstance(content, bytes)}
    # They wait for the disk together, and not in turn.
    with ThreadPoolExecutor(_WRITERS) as writers:
        list(writers.map(_write_through, pending, pending.values()))


def _write_through(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
