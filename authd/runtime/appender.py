"""Appending whole lines to a file that other processes append to as well."""

import errno
import os
import resource
import stat
from contextlib import suppress
from pathlib import Path

from authd.runtime.ownership import create_private

_LINE_BYTES = 1024


class Appender:
    """A line that a full disk or a crash has torn is never joined to the next. Raises `OSError`."""

    def __init__(self, path: Path) -> None:
        create_private(path)
        self._path = path
        self._fd = os.open(path, os.O_WRONLY | os.O_APPEND)
        self._in_line = self._ends_in_a_line()

    def append(self, line: str) -> None:
        data = f"{line}\n".encode()
        if self._in_line and self._ends_in_a_line():
            data = b"\n" + data
        written = os.write(self._fd, data)
        try:
            while written < len(data):
                written += os.write(self._fd, data[written:])
        except OSError:
            self._end_the_line()
            raise
        self._in_line = False

    def require_room(self) -> None:
        os.write(self._fd, b"")
        file = os.fstat(self._fd)
        if not stat.S_ISREG(file.st_mode):
            return
        disk, (largest, _) = os.fstatvfs(self._fd), resource.getrlimit(resource.RLIMIT_FSIZE)
        if disk.f_flag & os.ST_RDONLY:
            _fail(errno.EROFS)
        if disk.f_blocks and not (disk.f_bavail or (os.geteuid() == 0 and disk.f_bfree)):
            _fail(errno.ENOSPC)
        if largest != resource.RLIM_INFINITY and file.st_size + _LINE_BYTES > largest:
            _fail(errno.EFBIG)

    def still_has_its_name(self) -> bool:
        with suppress(OSError):
            return os.path.samestat(os.fstat(self._fd), self._path.stat())
        return False

    def close(self) -> None:
        os.close(self._fd)

    def _ends_in_a_line(self) -> bool:
        if stat.S_ISREG(os.fstat(self._fd).st_mode) and self.still_has_its_name():
            with suppress(OSError), self._path.open("rb") as file:
                file.seek(-1, os.SEEK_END)
                return file.read()[-1:] != b"\n"
        return False

    def _end_the_line(self) -> None:
        """Over its last byte, which needs no room, so that another process's line is safe too."""
        self._in_line = True
        if self.still_has_its_name():
            with suppress(OSError), self._path.open("r+b", buffering=0) as file:
                os.pwrite(file.fileno(), b"\n", os.lseek(self._fd, 0, os.SEEK_CUR) - 1)


def _fail(number: int) -> None:
    raise OSError(number, os.strerror(number))
