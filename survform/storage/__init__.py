"""Saving results: a zip file of one JSON document and NumPy arrays. Loading runs no code.

records.toml is the format: it lists each kind of object and its fields. A class may have
``_as_saved(rows)``, which returns what is to be saved in its place, and ``_check_loaded()``.
"""

from survform.storage.absent import AbsentFunction, Withheld
from survform.storage.reader import from_bytes, load
from survform.storage.writer import VERSION, to_bytes, write

__all__ = ["VERSION", "AbsentFunction", "Withheld", "from_bytes", "load", "to_bytes", "write"]

from_bytes.__module__ = __name__  # pickles name it, so this is where it stays
