"""What a user may say about a file where it does not speak for itself."""

from dataclasses import dataclass, fields
from numbers import Integral

from protocol.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Options:
    name_column: str | None = None
    count_column: str | None = None
    time_column: str | None = None
    size_column: str | None = None
    host: str | None = None
    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value: object = getattr(self, name)
            if isinstance(value, Integral) and not isinstance(value, bool):
                object.__setattr__(self, name, str(value))
            elif not isinstance(value, str | None):
                raise InputError(f"{name} must be text, or a position from 1, not {value!r}.")
        if (self.size_column or "").casefold() == "none":
            object.__setattr__(self, "size_column", None)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is a point or a comma, not {self.decimal!r}.")
