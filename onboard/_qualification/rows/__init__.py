"""The rows. Every `QualificationRow` in a module of this package is one."""

import pkgutil
from importlib import import_module

from onboard._qualification.row import QualificationRow


def all_rows() -> dict[str, QualificationRow]:
    """By key, in the report's order."""
    modules = [import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    rows = [row for module in modules for row in vars(module).values() if isinstance(row, QualificationRow)]
    return {row.key: row for row in sorted(rows, key=lambda row: row.order)}
