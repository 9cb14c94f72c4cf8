"""Writing files whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_target(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise if writing ``path`` would fail or would replace a file unasked."""
    if path.is_dir():
        raise IsADirectoryError(f"'{path}' is a folder. Give a file name.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"'{path}' exists. Choose another name or pass {option}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder '{path.parent}' does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write in '{path.parent}'. Choose another folder.")


@contextmanager
def whole_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that becomes ``path`` only if the block succeeds."""
    path = Path(path)
    check_target(path, overwrite)
    # The same ending, because writers choose the format by it, and know it only in lower case.
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:]).lower()}")
    try:
        yield scratch
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
