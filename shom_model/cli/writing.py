"""Output files: checked before the work begins, and replaced only by a complete new one."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterable
from pathlib import Path

from shom_model.errors import OptionError


def _is_same(one: Path, other: Path) -> bool:
    return one.resolve() == other.resolve() or (one.exists() and other.exists() and one.samefile(other))


class OutputFile:
    def __init__(
        self, flag: str, name: str, extensions: Collection[str], in_use: Iterable[str | Path | None]
    ) -> None:
        self.flag, given = flag, Path(name).expanduser()
        self.name, self.path, self.extension = name, given.resolve(), given.suffix.lower()
        if any(other is not None and _is_same(self.path, Path(other).expanduser()) for other in in_use):
            raise OptionError(f"{flag} would overwrite {name}, which this command uses. Give another name.")
        if self.extension not in extensions:
            raise OptionError(
                f"The name after {flag} must end in one of {', '.join(extensions)}; not {name!r}."
            )
        if not self.path.parent.is_dir():
            raise OptionError(f"Cannot write {name}: there is no folder {given.parent}.")
        is_replaceable = not self.path.exists() or (self.path.is_file() and os.access(self.path, os.W_OK))
        if not is_replaceable or not os.access(self.path.parent, os.W_OK):
            raise OptionError(f"Cannot write {name}: it is a folder, or is read-only.")

    def write(self, content: str | bytes) -> None:
        partial = self.path.with_name(f".shom-{secrets.token_hex(6)}.partial")
        try:
            with partial.open("xb") as file:
                file.write(
                    content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
                )
                file.flush()
                os.fsync(file.fileno())
            if self.path.exists():
                shutil.copymode(self.path, partial)
            os.replace(partial, self.path)
        except OSError as error:
            raise OptionError(f"Cannot write {self.name}: {error.strerror}.") from error
        finally:
            partial.unlink(missing_ok=True)
