"""Serves the old names on demand, as importing all their modules would import torch and numba."""

from __future__ import annotations

import importlib
import sys
from collections import defaultdict
from functools import reduce
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Mapping

from .names import MOVED

_PACKAGE = __name__.partition('.')[0]


def _find(name: str) -> Any:
    module, _, path = name.partition(':')
    return reduce(getattr, filter(None, path.split('.')), importlib.import_module(module))


class _OldAttribute:
    """Forwards to a sibling, so that overrides and assignments count, or to a retired function."""

    def __init__(self, new: str) -> None:
        self.new = new

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if ':' not in self.new:
            return getattr(owner if instance is None else instance, self.new)
        found = _find(self.new)
        return found.__get__(instance, owner) if hasattr(found, '__get__') else found

    def __set__(self, instance: Any, value: Any) -> None:
        if ':' in self.new:
            raise AttributeError(f'It is now {self.new}, and cannot be set on an instance.')
        setattr(instance, self.new, value)


class OldNames(MetaPathFinder, Loader):
    """Finds a table's old modules, and gives the others their old members once they have run."""

    def __init__(self, package: str, table: Mapping[str, str | None]) -> None:
        self.modules = {
            f'{package}.{old}': new and f'{package}.{new}'
            for old, new in table.items()
            if ':' not in old
        }
        # By the module's present name: its old names, and its classes' as (class, old, new).
        self.members: dict[str, dict[str, str]] = defaultdict(dict)
        self.attributes: dict[str, list[tuple[str, str, str]]] = defaultdict(list)
        for old in self.modules:
            parent, _, name = old.rpartition('.')
            self.members[self._module_now(parent)][name] = old
        # Classes come before their attributes, which follow them.
        for old in sorted(table, key=lambda old: old.partition(':')[2].count('.')):
            module, _, member = f'{package}.{old}'.partition(':')
            if member:
                new = str(table[old])
                self._add(module, member, f'{package}.{new}' if ':' in new else new)

    def _module_now(self, name: str) -> str:
        new = self.modules.get(name)
        return self._module_now(new) if new else name

    def _member_now(self, module: str, name: str) -> tuple[str, str]:
        module = self._module_now(module)
        new = self.members.get(module, {}).get(name)
        return self._member_now(*new.split(':')) if new else (module, name)

    def _add(self, module: str, member: str, new: str) -> None:
        owner, _, name = member.rpartition('.')
        if owner:
            module, owner = self._member_now(module, owner)
            self.attributes[module].append((owner, name, new))
        else:
            self.members[self._module_now(module)][name] = new if ':' in new else f'{module}:{new}'

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in self.modules:
            return ModuleSpec(name, self, is_package=self.modules[name] is None)
        if name not in self.members and name not in self.attributes:
            return None
        for finder in sys.meta_path:
            if not isinstance(finder, OldNames) and hasattr(finder, 'find_spec'):
                spec = finder.find_spec(name, path, target)
                if spec is not None:
                    spec.loader = _Restoring(spec.loader, self)  # type: ignore[assignment]
                    return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = self.modules[module.__name__]
        if new:
            sys.modules[module.__name__] = importlib.import_module(new)
        else:
            self.restore(module)

    def restore(self, module: ModuleType) -> None:
        members = self.members.get(module.__name__, {})
        moved = [name for name, new in members.items() if ':' in new]

        def old_member(name: str) -> Any:
            if name in members:
                return _find(members[name])
            if name == '__all__' and moved:  # for `from old_module import *`
                return [each for each in (*vars(module), *moved) if not each.startswith('_')]
            raise AttributeError(f'module {module.__name__!r} has no attribute {name!r}')

        if members:
            vars(module).setdefault('__getattr__', old_member)  # `startup` may have wrapped it
        for owner, old, new in self.attributes.get(module.__name__, ()):
            setattr(getattr(module, owner), old, _OldAttribute(new))

    def install(self) -> None:
        # First, to see present modules load, and to win over a folder left with only its caches.
        sys.meta_path.insert(0, self)
        for name in {*self.members, *self.attributes} & set(sys.modules):
            self.restore(sys.modules[name])


class _Restoring:
    """A module's own loader, followed by `OldNames.restore`."""

    def __init__(self, loader: Any, names: OldNames) -> None:
        self.loader, self.names = loader, names

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        self.names.restore(module)


def install() -> None:
    OldNames(_PACKAGE, MOVED).install()
