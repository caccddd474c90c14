"""A file for each kind of reading, or of model. Defining its class is all that registers it."""

import pkgutil
from importlib import import_module

# Later kinds go before earlier ones, so the one that takes any model comes first.
import_module("inverse.data.tissue")
for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
