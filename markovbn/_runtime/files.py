"""Writing files so that a failure loses nothing and text stays text."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from markovbn.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to; it replaces `path` only if the block succeeds.

    The draft lies in the same folder and has the same suffix. It is flushed to the disk, gets the
    old file's permissions, and is then renamed, which is atomic. So a reader finds the old file or
    the new one, and never a part. Links are followed, and devices and pipes are written directly.
    """
    given = Path(path)
    try:
        if given.exists() and not given.is_file() and not given.is_dir():
            yield given
            return
        target = Path(os.path.realpath(given))
        if target.is_dir():
            raise InputError(f"cannot write {given}: it is a folder")
        draft = target.with_name(f".{secrets.token_hex(6)}{given.suffix}")
        draft.touch(exist_ok=False)
        try:
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {given}: {error.strerror or error}") from error


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text with the line ends it has, all or nothing."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def csv_text(cell: str) -> str:
    """`cell`, behind an apostrophe if a spreadsheet would run it as a formula."""
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell
