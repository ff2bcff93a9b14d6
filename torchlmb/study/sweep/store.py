"""A store on disk, which a kill at any moment leaves fit to resume.

Every file appears whole or not at all, so a chunk is finished exactly when all its files exist. Until the
last one does, the root metadata holds a field that the Zarr specification obliges readers to refuse.
"""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import locket
import zarr

from torchlmb.errors import InputError, listing
from torchlmb.study.sweep.schema import ROOT, Encoder, Files, Schema
from torchlmb.version import __version__

FORMAT = "torchlmb-sweep"
FORMAT_VERSION = 1
HASH = "sha256_"  # starts the name of each attribute that holds the hash of an input

# Readers quote this name in their error.
_UNFINISHED = "this_sweep_is_unfinished__run_it_again_to_resume"
_LOCK = ".lock"
_SCRATCH = ".writing"


def read_root(path: Path) -> dict[str, Any] | None:
    """The root metadata of the store at `path`, or None if one may go there. All else is refused."""
    if not os.path.lexists(path) or (path.is_dir() and set(os.listdir(path)) <= {_LOCK, _SCRATCH}):
        return None
    try:
        root = json.loads((path / ROOT).read_bytes())
        ours = root["attributes"]["format"] == FORMAT
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        ours = False
    if not ours:
        raise InputError(f"{path} exists and is not the store of a sweep; choose another path")
    if (version := root["attributes"].get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release of torchlmb knows only "
            f"{FORMAT_VERSION}; upgrade it, or choose another path"
        )
    if not isinstance(size := root["attributes"].get("chunk_size"), int) or size < 1:
        raise InputError(f"{path} has lost the record of its inputs; choose another path")
    return root


class Store:
    """The store at `path` for the inputs that `attributes` describe. Write to it only while `locked`."""

    def __init__(self, path: Path, schema: Schema, attributes: dict[str, Any]) -> None:
        self._path, self._schema = path, schema
        self._attributes = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "torchlmb_version": __version__,
            "chunk_size": schema.chunk_size,
            **attributes,
        }
        self._root: dict[str, Any] | None = None  # until this run first writes

    def finished(self) -> bool:
        """Whether nothing is left to do. A store of other inputs is refused."""
        root = read_root(self._path)
        if root is None:
            return False
        theirs = root["attributes"]
        compared = [name for name in self._attributes if name.startswith(HASH)] + ["matrices", "chunk_size"]
        others = [name.removeprefix(HASH) for name in compared if theirs.get(name) != self._attributes[name]]
        if others:
            raise InputError(
                f"{self._path} was made from other inputs (it differs in {listing(others)}); "
                "choose another path, or delete it to start again"
            )
        self._attributes = theirs
        return _UNFINISHED not in root and all(map(self.has, range(self._schema.chunks)))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other sweeps out. The system frees the lock when its process dies, so it is never stale."""
        new, file = not self._path.exists(), self._path / _LOCK
        busy = InputError(f"another sweep is writing {self._path}; wait for it, or choose another path")
        lock = locket.lock_file(os.path.realpath(file), timeout=0)
        try:
            with self._explaining():
                self._path.mkdir(parents=True, exist_ok=True)
                lock.acquire()
        except locket.LockError:
            raise busy from None
        try:
            if not file.exists():  # its last holder has just removed it
                raise busy
            self.finished()  # another sweep may have begun it since the last look
            yield
        finally:
            if new and not (self._path / ROOT).exists():
                with suppress(OSError):
                    file.unlink()
                    self._path.rmdir()
            lock.release()

    def tidy(self) -> None:
        """Remove the lock file of a store that is finished, and so has no more writers."""
        with suppress(OSError):
            (self._path / _LOCK).unlink()

    def has(self, chunk: int) -> bool:
        """Whether a chunk is finished."""
        return all((self._path / key).exists() for key in self._schema.keys(chunk))

    def write(self, files: Files) -> None:
        """Add a chunk's files."""
        self._begin()
        for key, content in files.items():
            self._put(key, content)

    def finish(self) -> None:
        """Let readers in."""
        root = self._begin()
        if missing := [chunk for chunk in range(self._schema.chunks) if not self.has(chunk)]:
            raise InputError(f"{self._path} lost chunk {listing(missing)} during the sweep; run it again")
        # After a power cut, the root must not be on the disk without the files that it vouches for.
        for folder in (*self._path.glob("*/"), self._path):
            _sync_folder(folder)
        self._put_root(root)
        _sync_folder(self._path)

    def count(self, flag: str) -> int:
        """How many scenarios have this flag set."""
        array: Any = zarr.open_array(self._path / flag, mode="r")
        size = 64 * self._schema.chunk_size
        return sum(int(array[start : start + size].sum()) for start in range(0, array.shape[0], size))

    def _begin(self) -> dict[str, Any]:
        """A store is made with its first chunk, so that a run that fails at once stands in nobody's way."""
        if self._root is None:
            root, files = Encoder(self._schema).frame()
            root["attributes"] = self._attributes
            self._put_root({**root, _UNFINISHED: {"must_understand": True}})
            _sync_folder(self._path)
            for key, content in files.items():
                self._put(key, content)
            self._root = root
        return self._root

    def _put_root(self, root: dict[str, Any]) -> None:
        self._put(ROOT, json.dumps(root, indent=1, sort_keys=True).encode())

    def _put(self, key: str, content: bytes) -> None:
        scratch, target = self._path / _SCRATCH, self._path / key
        try:
            with self._explaining():
                target.parent.mkdir(exist_ok=True)
                with scratch.open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(scratch, target)
        except OSError:
            with suppress(OSError):
                scratch.unlink()
            raise

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "the disk is full or a quota is reached" if full else "the store cannot be written"
            advice = "Finished chunks are kept: the same sweep resumes once this is mended"
            raise OSError(error.errno, f"{cause} ({error.strerror}). {advice}", str(self._path)) from error


def _sync_folder(folder: Path) -> None:
    # Windows and some network file systems cannot do this.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
