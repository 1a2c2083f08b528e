"""Listing the meter files in a folder, and unpacking a zip archive into a temporary folder.

`meter_files.py` calls these functions, and then reads each file that they turn up.
"""

import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from toustorage.errors import InputError
from toustorage.readers.tables.cells import MAX_UNPACKED_BYTES

# With the limit on bytes, this keeps a small archive from filling the disk.
MAX_MEMBERS = 10_000
_METER_FILE_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".xlsb",
    ".ods",
    ".xml",
    ".parquet",
    ".pq",
    ".zip",
}
# NEM12, MSCONS and Parquet files come under any name, so they are known by their first bytes.
_METER_FILE_SIGNATURES = b"100,NEM", b"UNA", b"UNB+", b"PAR1"
# Hidden files, the lock files of Office, and what macOS adds to an archive.
_HIDDEN_PREFIXES = ".", "~$", "__MACOSX"
# A workbook is a zip file too, but has one of these members.
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "[Content_Types].xml", "mimetype"}


class _UnpackingAllowance(NamedTuple):
    """How much may still be unpacked."""

    size_bytes: int
    file_count: int


def listed(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files below a folder that may hold readings, and the others. Hidden files are neither."""
    meter_files, other_files = [], []
    for path in sorted(folder.rglob("*")):
        is_hidden = any(
            part.startswith(_HIDDEN_PREFIXES) for part in path.relative_to(folder).parts
        )
        if not path.is_file() or is_hidden:
            continue
        if path.name.startswith("_") or not _may_hold_readings(path):
            other_files.append(path)
        else:
            meter_files.append(path)
    return meter_files, other_files


def _may_hold_readings(path: Path) -> bool:
    # Some markets end a file's name in the number of its version.
    if path.suffix.lower() in _METER_FILE_SUFFIXES or path.suffix[1:].isdigit():
        return True
    try:
        with path.open("rb") as file:
            return file.read(16).startswith(_METER_FILE_SIGNATURES)
    except OSError:
        return False


def is_archive(path: Path) -> bool:
    """Whether the path is a zip file other than a workbook."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())
    except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError):
        return False


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary folder with an archive's files. An archive inside it becomes a subfolder."""
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        try:
            allowance = _unpack(path, folder, _UnpackingAllowance(MAX_UNPACKED_BYTES, MAX_MEMBERS))
            for inner_path in list(filter(is_archive, folder.rglob("*"))):
                # The archive is hidden, so that a folder can take its name.
                inner_archive = inner_path.rename(inner_path.with_name(f".{inner_path.name}"))
                allowance = _unpack(inner_archive, inner_path, allowance)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(
                f"the archive is damaged or protected ({error}). Unpack it yourself."
            ) from None
        yield folder


def _unpack(path: Path, folder: Path, allowance: _UnpackingAllowance) -> _UnpackingAllowance:
    """Unpack one archive into `folder`, and return what is left of the allowance."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        remaining = _UnpackingAllowance(
            size_bytes=allowance.size_bytes - sum(member.file_size for member in members),
            file_count=allowance.file_count - len(members),
        )
        if remaining.size_bytes < 0 or remaining.file_count < 0:
            raise InputError(
                f"it unpacks to over {MAX_UNPACKED_BYTES // 2**20} MB or {MAX_MEMBERS:,} files. "
                "Unpack it yourself, and give the folder."
            )
        names = [PurePosixPath(member.filename) for member in members]
        if len(set(names)) < len(names):
            raise InputError("two of its files have one name. Unpack them under different names.")
        # This keeps every file inside the folder, and within its stated size.
        archive.extractall(folder)
    return remaining
