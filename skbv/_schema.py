"""The decorator that says which fields of a dataclass are stored in a file, and under which keys.

Checkpoints and saved studies hold results, which `skbv.study.store.codec` writes and reads by the
class's `schema`: a dict from each key in the file to the name of a field. Keys belong to the file
format and never change, while fields may be renamed freely.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def stored(keys: str, **renamed: str) -> Callable[[Class], Class]:
    """Declare a dataclass's schema. It goes above ``@dataclass``.

    `keys` are those that equal their field's name, separated by spaces. The others are given as
    ``key="field"``. A field that is not stored, or that earlier files lack, needs a default.
    A field whose meaning changes needs a new key, since earlier files have the old meaning.
    """

    def declare(cls: Any) -> Any:
        cls.schema = {key: key for key in keys.split()} | renamed
        if unknown := set(cls.schema.values()) - {one.name for one in dataclasses.fields(cls)}:
            raise TypeError(f"The schema of {cls.__name__} names {unknown}, which are no fields.")
        return cls

    return declare
