"""Writing a file whole or not at all.

Code that saves a result writes to a hidden draft beside the target, and the draft is then renamed.
A run that fails or is interrupted therefore never leaves half a file in place of a good one.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from toustorage.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft, which replaces `path` only if the `with` block succeeds."""
    # The process id keeps two processes that write the same path from sharing a draft.
    draft = path.parent / f".{os.getpid()}.{path.name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{path} cannot be written: {reason}. Choose another path.") from None
