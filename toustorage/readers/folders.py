"""The files in folders and zip archives."""

import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from toustorage.errors import InputError
from toustorage.readers.tables.cells import MAX_UNPACKED_BYTES

MAX_MEMBERS = 10_000
_SUFFIXES = {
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
_STANDARDS = b"100,NEM", b"UNA", b"UNB+", b"PAR1"  # these come under any name


def listed(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files that may hold readings, and the others. Hidden files are neither."""
    found: tuple[list[Path], list[Path]] = [], []
    for path in sorted(folder.rglob("*")):
        own = path.relative_to(folder).parts
        if path.is_file() and not any(part.startswith((".", "~$", "__MACOSX")) for part in own):
            found[path.name.startswith("_") or not _may_hold_readings(path)].append(path)
    return found


def _may_hold_readings(path: Path) -> bool:
    # Some markets end a name in the number of its version.
    if path.suffix.lower() in _SUFFIXES or path.suffix[1:].isdigit():
        return True
    try:
        with path.open("rb") as file:
            return file.read(16).startswith(_STANDARDS)
    except OSError:
        return False


def is_archive(path: Path) -> bool:
    """Workbooks are zip files too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"xl/workbook.xml", "[Content_Types].xml", "mimetype"} & {
                *archive.namelist()
            }
    except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError):
        return False


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary folder with an archive's files. One inside it becomes a folder."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            left = _unpack(path, Path(folder), (MAX_UNPACKED_BYTES, MAX_MEMBERS))
            for inner in [one for one in Path(folder).rglob("*") if is_archive(one)]:
                packed = inner.rename(inner.with_name(f".{inner.name}"))
                left = _unpack(packed, inner, left)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(
                f"the archive is damaged or protected ({error}). Unpack it yourself."
            ) from None
        yield Path(folder)


def _unpack(path: Path, folder: Path, most: tuple[int, int]) -> tuple[int, int]:
    """Takes the bytes and files that may be unpacked, and returns what is left of them."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        left = most[0] - sum(one.file_size for one in members), most[1] - len(members)
        if min(left) < 0:
            raise InputError(
                f"it unpacks to over {MAX_UNPACKED_BYTES >> 20} MB or {MAX_MEMBERS:,} files. "
                "Unpack it yourself, and give the folder."
            )
        names = [PurePosixPath(one.filename) for one in members]
        if len(set(names)) < len(names):
            raise InputError("two of its files have one name. Unpack them under different names.")
        archive.extractall(folder)  # which keeps every file inside, and within its stated size
    return left
