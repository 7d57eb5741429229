"""Writing a config as Python source."""

from __future__ import annotations

import keyword
import math
from dataclasses import dataclass
from typing import Any

_WIDTH = 100


@dataclass(frozen=True)
class Code:
    """Source of our own, such as a variable's name, to be written as it is."""

    text: str


def _filled(parts: list[str], width: int) -> list[str]:
    lines = parts[:1]
    for part in parts[1:]:
        if len(lines[-1]) + len(part) + 2 <= width:
            lines[-1] += f', {part}'
        else:
            lines.append(part)
    return lines


def is_keyword_argument(key: object) -> bool:
    """Whether `dict(key=…)` gives this very key. Python normalises other letters in a name."""
    return (
        isinstance(key, str) and key.isidentifier() and key.isascii() and not keyword.iskeyword(key)
    )


def literal(value: Any, indent: int = 0, used: int = 0) -> str:
    """Python source for a config value, in mmseg's style. Text is always a quoted literal."""
    if isinstance(value, Code):
        return value.text
    if isinstance(value, str):
        # mmengine expands {{ name }} even inside strings, and reads configs in the local encoding.
        return ascii(value).replace('{', r'\x7b')
    if isinstance(value, dict):
        keywords = all(map(is_keyword_argument, value))
        opening, closing = ('dict(', ')') if keywords else '{}'
        entries = [
            (f'{key}=' if keywords else f'{literal(key)}: ', each)
            for key, each in value.items()
            if key != '_scope_' or each != 'mmseg'  # mmengine adds that one to `mmseg::` bases
        ]
    elif isinstance(value, (list, tuple)):
        opening, closing = '[]' if isinstance(value, list) else '()'
        entries = [('', each) for each in value]
    elif isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    else:
        return repr(value)
    parts = [key + literal(each, indent + 4, len(key)) for key, each in entries]
    comma = ',' if opening == '(' and len(parts) == 1 else ''
    line = opening + ', '.join(parts) + comma + closing
    if '\n' not in line and indent + used + len(line) < _WIDTH:
        return line
    margin = '\n' + ' ' * indent
    if not isinstance(value, dict) and not any(isinstance(v, (dict, list)) for v in value):
        parts = _filled(parts, _WIDTH - indent - 5)
    return opening + ''.join(f'{margin}    {part},' for part in parts) + margin + closing


def assignment(target: str, value: Any) -> str:
    return f'{target} = {literal(value, used=len(target) + 3)}\n'


def plain(value: Any) -> Any:
    """Built-in dicts and lists, without the scopes that mmengine notes on `mmseg::` bases."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items() if key != '_scope_'}
    return type(value)(map(plain, value)) if isinstance(value, (list, tuple)) else value


def with_names(value: Any, variables: dict[str, Any]) -> Any:
    """A dict in which those very objects that the variables hold are replaced by their names."""
    name = next((name for name, held in variables.items() if held is value), None)
    if name is not None:
        return Code(name)
    if isinstance(value, dict):
        return {key: with_names(each, variables) for key, each in value.items()}
    return value


def overrides(base: dict, wanted: dict) -> dict:
    """The least that a child must say for mmengine to merge it and `base` into `wanted`."""
    changes = {}
    for key, value in wanted.items():
        if key not in base or not isinstance(value, dict):
            if key not in base or base[key] != value:
                changes[key] = value
        elif not isinstance(base[key], dict) or not set(base[key]) <= set(value):
            changes[key] = {'_delete_': True, **value}
        elif base[key] != value:
            changes[key] = overrides(base[key], value)
    return changes
