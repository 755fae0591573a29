"""The files of a checkpoint.

Draws are appended to a file for each chain. Then the state, which says how many of them count, is
replaced in one step. A crash at any moment leaves the old checkpoint or the new one.
"""

import errno
import os
import time
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np

from pymc_dmh.base.log import Notice
from pymc_dmh.sampling.checkpoint import encoding
from pymc_dmh.sampling.checkpoint.migrations import MIGRATIONS
from pymc_dmh.sampling.history import History, Outcome, Position

FORMAT_VERSION = 3
_STATE = "state.npz"
# Saves are this many seconds apart, or so far that they take this share of the time.
_SECONDS_BETWEEN_SAVES = 1.0
_SHARE_OF_TIME = 0.05
# The workers of a run that was just killed need a moment to notice.
_LOCK_SECONDS = 1.0
_ADVICE = "Nothing was changed. Name another folder as `checkpoint`, or delete this one."


class Checkpoint:
    """Holds the folder's lock from its creation until `close`."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a folder; got {folder!r}.")
        # Absolute, since a black box may change the working directory.
        self._folder = Path(folder).expanduser().absolute()
        self._lock: filelock.BaseFileLock | None = None
        # For each chain, the draws on disk that count, and their checksum.
        self._written: list[tuple[int, int]] | None = None
        self._next_save, self._has_warned = 0.0, False
        try:
            self._take_lock()
        except filelock.Timeout:
            raise RuntimeError(
                f"Another run is using the checkpoint {self._folder}. Wait for it to end, or name "
                "another folder."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise OSError(
                    error.errno, f"`checkpoint` must be a folder that can be written: {error}"
                ) from None
            self._warn(error)
        try:
            self.stored = self._read_state()
        except BaseException:
            self.close()
            raise

    def _take_lock(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self._folder / "lock")
        lock.acquire(_LOCK_SECONDS)
        self._lock = lock

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._folder} {reason}. {_ADVICE}")

    def _draws_file(self, chain: int) -> Path:
        return self._folder / f"chain-{chain}.draws"

    def _read_state(self) -> dict[str, Any] | None:
        """The stored run, or None if the folder holds no draws."""
        if not (self._folder / _STATE).exists():
            if any(self._folder.glob("chain-*.draws")):
                raise self.refusal(f"is damaged: {_STATE} is missing")
            return None
        try:
            with (self._folder / _STATE).open("rb") as file:
                archive = encoding.Archive(file)
            if archive.version in range(1, FORMAT_VERSION + 1):
                stored = archive.value()
                for version in range(archive.version, FORMAT_VERSION):
                    stored = MIGRATIONS[version](stored)
                # A run that failed before its first draw left nothing to protect.
                return stored if any(chain["done"] for chain in stored["chains"]) else None
        except Exception as error:
            raise self.refusal(f"is damaged: {_STATE} cannot be read ({error!r})") from error
        raise ValueError(
            f"The checkpoint {self._folder} has format version {archive.version}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade pymc-dmh."
        )

    def histories(self) -> list[History]:
        """The histories of the stored run's chains."""
        stored: Any = self.stored
        row_type, histories = np.dtype([tuple(field) for field in stored["row_type"]]), []
        for chain, saved in enumerate(stored["chains"]):
            path, length = self._draws_file(chain), saved["done"] * row_type.itemsize
            data = path.read_bytes()[:length] if path.exists() else b""
            if len(data) != length or zlib.crc32(data) != saved["checksum"]:
                raise self.refusal(f"is damaged: {path.name} is not as it was written")
            position = Position(saved["done"], saved["point"], saved["state"])
            notices = [Notice(*pair) for pair in saved["messages"]]
            histories.append(History(Outcome(np.frombuffer(data, row_type), position, notices, {})))
        self._written = [(saved["done"], saved["checksum"]) for saved in stored["chains"]]
        return histories

    def begin_again(self) -> None:
        """Have the next save replace all that the folder holds."""
        self._written = None

    def save(self, histories: list[History], facts: dict[str, Any], force: bool = False) -> None:
        """Write the run, if that is due and anything is new. A failure does not stop sampling."""
        began = time.monotonic()
        done = [history.position.done for history in histories]
        is_new = self._written is None or done != [count for count, _ in self._written]
        if self._lock is None or not is_new or not (force or began >= self._next_save):
            return
        try:
            self._write(histories, facts)
        except OSError as error:
            self._warn(error)
        pause = max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / _SHARE_OF_TIME)
        self._next_save = time.monotonic() + pause

    def _write(self, histories: list[History], facts: dict[str, Any]) -> None:
        chains: list[dict[str, Any]] = []
        for chain, history in enumerate(histories):
            # The first state is written alone, so draws with no state always mean damage.
            done, point, state = history.position if self._written else history.first_position
            count, checksum = self._written[chain] if self._written else (0, 0)
            rows = history.rows(count, done)
            if len(rows):
                with open(self._draws_file(chain), "r+b" if count else "wb") as file:
                    file.seek(count * rows.itemsize)
                    file.write(data := rows.tobytes())
                    _flush(file)
                checksum = zlib.crc32(data, checksum)
            saved = {"done": done, "checksum": checksum, "point": point, "state": state}
            chains.append(saved | {"messages": history.messages})
        temporary = self._folder / f"{_STATE}.new"
        with temporary.open("wb") as file:
            encoding.write(
                file, FORMAT_VERSION, facts | {"row_type": rows.dtype.descr, "chains": chains}
            )
            _flush(file)
        temporary.replace(self._folder / _STATE)
        was_first, self._written = not self._written, [(c["done"], c["checksum"]) for c in chains]
        if was_first and any(history.position.done for history in histories):
            self._write(histories, facts)

    def _warn(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The checkpoint {self._folder} could not be written: {error}. Sampling goes on in "
                "memory, and the folder keeps what it last held. Free some space.",
                stacklevel=2,
            )


def _flush(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())
