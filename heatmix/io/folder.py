"""Write files whole or not at all, and never over a file that heatmix did not write."""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from heatmix.decoding import PathLike
from heatmix.errors import InputError
from heatmix.runtime.libraries import MPI, WORLD
from heatmix.runtime.ranks import is_root, on_root

_RECORD = ".heatmix-files.json"


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}; choose another place"
        ) from None


def suffix_among(path: PathLike, *allowed: str) -> str:
    if (suffix := Path(path).suffix.lower()) not in allowed:
        raise InputError(f"{path}: the name must end in {' or '.join(allowed)}")
    return suffix


def write_whole(path: PathLike, write: Callable[[Path], object]) -> None:
    """Have `write` make the file beside its place, and then move it there."""
    path = Path(path)
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".heatmix-", dir=path.parent) as staging:
            write(Path(staging, path.name))
            Path(staging, path.name).replace(path)


def write_in_rank_order(path: Path, part: bytes, ending: bytes) -> None:
    """All ranks write their parts of one file at once, and the first adds the ending."""
    sizes = WORLD.allgather(len(part))
    failure = None
    try:
        file = MPI.File.Open(WORLD, str(path), MPI.MODE_WRONLY | MPI.MODE_CREATE)
        try:
            writes = [(sum(sizes[: WORLD.rank]), part), (sum(sizes), ending if is_root() else b"")]
            for offset, data in writes:
                file.Write_at(offset, data, status := MPI.Status())
                if status.Get_count(MPI.BYTE) < len(data):
                    failure = "the disk took only a part of it"
        finally:
            file.Close()
    except MPI.Exception as error:
        failure = MPI.Get_error_string(error.Get_error_class())
    if reason := next(filter(None, WORLD.allgather(failure)), None):
        raise InputError(
            f"{path} cannot be written: {reason}; choose a place with room, that every rank sees"
        )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class OutputFolder:
    """A folder for one kind of result, whose files have names that match `pattern`.

    A record in the folder holds a digest of each file that heatmix wrote. Only a file that still
    has its digest is ever replaced or removed.
    """

    def __init__(self, path: PathLike, pattern: str) -> None:
        self.path, self._pattern = Path(path), re.compile(pattern)

    def _record(self) -> dict[str, list[str]]:
        try:
            return dict(json.loads((self.path / _RECORD).read_text()))
        except (FileNotFoundError, ValueError, TypeError):
            return {}

    def _present(self) -> list[Path]:
        return [p for p in self.path.iterdir() if self._pattern.fullmatch(p.name)]

    def check(self) -> None:
        """Raise InputError unless the results can be written here. Nothing is left behind."""
        with _writing(self.path):
            lineage = (self.path, *self.path.absolute().parents)
            nearest = next(filter(os.path.lexists, lineage))
            if not nearest.is_dir():
                raise InputError(
                    f"{self.path} cannot be a folder: {nearest} is a file; choose another"
                )
            tempfile.TemporaryFile(dir=nearest).close()
            record = self._record()
            for path in self._present() if self.path.is_dir() else ():
                plain = path.is_file() and not path.is_symlink()
                if not plain or _digest(path) not in record.get(path.name, []):
                    raise InputError(
                        f"{path} was not written by heatmix, or was changed since, and a result "
                        "would take its name; move it, or choose another folder"
                    )

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yield an empty folder. What it holds at the end replaces the earlier results."""
        self.check()
        with _writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".heatmix-", dir=self.path) as staging:
                yield Path(staging)
                new = {path.name: [_digest(path)] for path in Path(staging).iterdir()}
                stale = [path for path in self._present() if path.name not in new]
                record = self._record()
                # Until all have moved, a name may stand for its old file or its new one.
                self._note(record | {name: record.get(name, []) + new[name] for name in new})
                for name in new:
                    Path(staging, name).replace(self.path / name)
                for path in stale:
                    path.unlink()
                others = {k: v for k, v in record.items() if not self._pattern.fullmatch(k)}
                self._note(others | new)

    @contextmanager
    def replacing_together(self, first: Callable[[Path], None]) -> Iterator[Path]:
        """`replacing` for all ranks, once the first of them has called `first` on the folder."""

        def begin() -> Path:
            staging = stack.enter_context(self.replacing())
            with _writing(self.path):
                first(staging)
            return staging.absolute()

        with ExitStack() as stack:
            yield on_root(begin)
            on_root(stack.close)

    def _note(self, record: dict[str, list[str]]) -> None:
        write_whole(self.path / _RECORD, lambda path: path.write_text(json.dumps(record, indent=0)))
