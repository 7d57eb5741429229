"""Errors and warnings about users' files. Code acts on their fields, and never on their wording."""

from __future__ import annotations

import contextlib
import enum
import os
import shlex
import warnings
from contextvars import ContextVar
from typing import Any, Iterable, Iterator, Mapping, NamedTuple


class ErrorKind(enum.Enum):
    """Add one when code needs to tell such errors from the others."""

    OTHER = enum.auto()
    NO_PAIRS = enum.auto()  # no image has labels
    TOO_LARGE = enum.auto()
    UNKNOWN_VALUES = enum.auto()  # stored values that are neither a class nor unlabelled
    UNSUPPORTED_FORMAT = enum.auto()
    UNUSED_SHAPE = enum.auto()


def _arguments(value: Any) -> list[str]:
    """A value as the words that follow its flag."""
    if value is ... or value is True:
        return []
    if isinstance(value, dict):
        return [f'{_arguments(key)[0]}={_arguments(name)[0]}' for key, name in value.items()]
    if isinstance(value, list):
        return [word for each in value for word in _arguments(each)]
    if isinstance(value, tuple):
        return [','.join(map(str, value))]
    return ['unlabelled' if value is None else str(value)]


class Option(NamedTuple):
    """An option that a message names: `unlabelled=(0, 0, 0)`, or as a flag `--unlabelled 0,0,0`."""

    name: str
    value: Any = ...  # left out where only the user knows it
    owner: str = ''  # such as 'LoadImage', where the dataset has an option of the same name

    @property
    def full_name(self) -> str:
        return f'{self.owner}.{self.name}' if self.owner else self.name

    def __str__(self) -> str:
        keyword = f'{self.name}=' if self.value is ... else f'{self.name}={self.value!r}'
        return f'{keyword} in {self.owner}' if self.owner else keyword

    def as_flag(self, flag: str) -> str:
        return ' '.join([flag, *map(shlex.quote, _arguments(self.value))])


class Message(str):
    """Text that keeps the facts that it was made of.

    Its parts are strings, `Option`s and other messages. Pass a message on as a part: an f-string
    would keep only its text.

    Args:
        path: The file that it is about. The text begins with it.
        entry: The image that it is about, in a file of a whole dataset.
    """

    parts: tuple[str | Option, ...]
    path: str | os.PathLike | None
    entry: str | None
    kind: ErrorKind

    def __new__(
        cls,
        *parts: str | Option,
        path: str | os.PathLike | None = None,
        entry: str | None = None,
        kind: ErrorKind = ErrorKind.OTHER,
    ) -> Message:
        flat: list[str | Option] = []
        for part in parts:
            if not isinstance(part, Message):
                flat.append(part)
                continue
            if kind is ErrorKind.OTHER:
                kind = part.kind
            if part.path and not flat and not path:  # it begins with that file, so is about it
                path, entry = part.path, entry or part.entry
            elif part.path:
                flat.append(f'{part.place}: ')
            flat += part.parts
        text = ''.join(map(str, flat))
        self = super().__new__(cls, f'{place_of(path, entry)}: {text}' if path else text)
        self.parts, self.path, self.entry, self.kind = tuple(flat), path, entry, kind
        return self

    @property
    def place(self) -> str:
        return place_of(self.path, self.entry) if self.path else ''

    @property
    def text(self) -> str:
        """Without its place."""
        return ''.join(map(str, self.parts))

    @property
    def options(self) -> list[Option]:
        return [part for part in self.parts if isinstance(part, Option)]

    def about(self, path: str | os.PathLike, entry: str | None = None) -> Message:
        """With this file as its place, unless it is about another."""
        if self.path and os.path.normpath(self.path) != os.path.normpath(path):
            return self
        return Message(*self.parts, path=path, entry=entry or self.entry, kind=self.kind)

    def with_names(self, names: Mapping[str, str]) -> Message:
        """For a caller whose options have other names, by the full names that they have here."""
        parts = list(self.parts)
        for n, part in enumerate(parts):
            if isinstance(part, Option) and part.full_name in names:
                parts[n] = Option(names[part.full_name], part.value)
        return Message(*parts, path=self.path, entry=self.entry, kind=self.kind)

    def with_flags(self, flags: Mapping[str, str]) -> Message:
        """For a command that has these flags, by the options' full names."""
        parts = list(self.parts)
        for n, part in enumerate(parts):
            if isinstance(part, Option) and part.full_name in flags:
                parts[n] = part.as_flag(flags[part.full_name])
        return Message(*parts, path=self.path, entry=self.entry, kind=self.kind)


def place_of(path: str | os.PathLike, entry: str | None = None) -> str:
    return f'{path} (image {entry})' if entry else str(path)


def join(separator: str, parts: Iterable[str | Option]) -> Message:
    """`str.join` that keeps the options, and leaves out empty parts."""
    separated = [each for part in parts if part for each in (separator, part)]
    # With an empty start, the whole is not about the first part's file.
    return Message('', *separated[1:])


def counted(count: int, noun: str) -> str:
    return f'1 {noun}' if count == 1 else f'{count} {noun}s'


def first_few(items: Iterable[object], most: int = 6) -> str:
    words = list(map(str, items))
    return ', '.join(words if len(words) <= most else [*words[:most], '…'])


class ScribbleError(ValueError):
    """A file that cannot be read without guessing. It takes the arguments of `Message`."""

    def __init__(self, *parts: str | Option, **facts: Any) -> None:
        self.message = Message(*parts, **facts)
        super().__init__(self.message)

    @property
    def path(self) -> str | os.PathLike | None:
        return self.message.path

    @property
    def kind(self) -> ErrorKind:
        return self.message.kind

    @property
    def options(self) -> list[Option]:
        return self.message.options


def message_of(error: BaseException) -> Message:
    """Of any error or warning. One of Python's own types may hold a `Message` too."""
    if len(error.args) == 1 and isinstance(error.args[0], Message):
        return error.args[0]
    if isinstance(error, OSError) and error.filename and not error.filename2:
        return Message(f'{error.strerror}.', path=error.filename)
    return Message(str(error))


_file: ContextVar[str | os.PathLike | None] = ContextVar('file', default=None)


@contextlib.contextmanager
def reading(path: str | os.PathLike) -> Iterator[None]:
    """Within it, errors and warnings that name no file are about this one."""
    token = _file.set(path)
    try:
        yield
    except ScribbleError as error:
        if error.path:
            raise
        raise type(error)(error.message, path=path) from None
    finally:
        _file.reset(token)


def warn(*parts: str | Option) -> None:
    warnings.warn(UserWarning(Message(*parts, path=_file.get())), stacklevel=2)


@contextlib.contextmanager
def noting(notes: list[Message]) -> Iterator[None]:
    """Add the warnings that are raised within to the notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always', UserWarning)
        try:
            yield
        finally:
            for warning in caught:
                if type(warning.message) is UserWarning:
                    notes.append(message_of(warning.message))
