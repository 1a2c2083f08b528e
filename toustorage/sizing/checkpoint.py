"""A folder of finished groups of customers, from which an interrupted sizing goes on."""

import hashlib
from importlib.metadata import version
from pathlib import Path

from toustorage.errors import InputError
from toustorage.files import replacing
from toustorage.sizing.sizing import Sizing, load_sizing

_STAMP = "inputs.sha256"


def resume(folder: Path, inputs: str) -> dict[int, Sizing]:
    """The groups that are finished, by number. `inputs` describes all that they depend on."""
    stamp = hashlib.sha256(f"{version('toustorage')} {inputs}".encode()).hexdigest()
    finished = sorted(folder.glob("group-*.parquet"))
    if not finished:
        with replacing(folder / _STAMP) as draft:
            draft.write_text(stamp)
    elif not (folder / _STAMP).exists() or (folder / _STAMP).read_text() != stamp:
        raise InputError(
            f"{folder} holds finished chunks that were made from other inputs. Run again with "
            "those inputs to resume, or delete the folder to start afresh."
        )
    return {int(path.stem.removeprefix("group-")): load_sizing(path) for path in finished}


def keep(folder: Path, number: int, sizing: Sizing) -> None:
    sizing.save(folder / f"group-{number:06}.parquet")


def clear(folder: Path) -> None:
    """Remove what `resume` and `keep` wrote, drafts too, and the folder if that empties it."""
    for path in *folder.glob("*group-*.parquet"), *folder.glob(f"*{_STAMP}"):
        path.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
