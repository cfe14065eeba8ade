"""Named arrays in one .npz file, which is replaced atomically and carries its own checksum.

The archive's comment, which is the last 64 bytes of the file, is the SHA-256 of all bytes before it.
"""

import hashlib
import os
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

_CHECKSUM_BYTES = 64
_READ_BYTES = 1 << 20
"""A large file is hashed in pieces, so that it is never in memory twice."""


def _checksum(file: IO[bytes]) -> bytes:
    """Leaves the file at the place where the checksum belongs."""
    digest, end = hashlib.sha256(), file.seek(0, os.SEEK_END) - _CHECKSUM_BYTES
    file.seek(0)
    for start in range(0, end, _READ_BYTES):
        digest.update(file.read(min(_READ_BYTES, end - start)))
    return digest.hexdigest().encode()


def partial_path(path: Path) -> Path:
    """One fixed name, so that killed runs leave no growing pile of files."""
    return path.with_name(f"{path.name}.partial")


def write_archive(path: Path, entries: Mapping[str, Any]) -> None:
    partial = partial_path(path)
    partial.unlink(missing_ok=True)
    try:
        with partial.open("x+b") as file:
            if path.exists():  # before any data is written, so that a private file stays private
                shutil.copymode(path, partial)
            with zipfile.ZipFile(file, "w") as archive:
                archive.comment = bytes(_CHECKSUM_BYTES)
                for name, value in entries.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
            file.write(_checksum(file))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """Raises ValueError for anything but an intact archive of plain arrays."""
    with path.open("rb") as file:
        # The path may be that of a large file of something else, which is not worth hashing.
        if not zipfile.is_zipfile(file) or _checksum(file) != file.read():
            raise ValueError("The checksum is wrong.")
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return {name: np.asarray(archive[name]) for name in archive.files}
