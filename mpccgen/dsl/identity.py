"""Spaces and tensors are told apart by identity, which must survive a journey to another process."""

import sys
from importlib import import_module
from itertools import count
from typing import Any, SupportsIndex

_serial = count()


class Declared:
    """One that an importable module declares is pickled by name, as a function is. Any other is copied."""

    serial: int  # orders two of one name
    _module: str

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        self = super().__new__(cls)
        vars(self).update(serial=next(_serial), _module=sys._getframe(1).f_globals.get("__name__", "__main__"))
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        module = None if self._module == "__main__" else sys.modules.get(self._module)
        name = next((name for name, value in vars(module).items() if value is self), None) if module else None
        return (_imported, (self._module, name)) if name else super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "serial"}  # a copy draws its own


def _imported(module: str, name: str) -> Any:
    return getattr(import_module(module), name)
