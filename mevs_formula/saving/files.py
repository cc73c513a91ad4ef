"""Writing and reading a file of results."""

import os
import pickle
from pathlib import Path
from typing import BinaryIO

from ..exceptions import MEVSError

#: Arrays that NumPy 2 pickles with protocol 5 do not load in NumPy 1.
PROTOCOL = 4

File = str | os.PathLike[str] | BinaryIO


def write(results: object, target: File) -> None:
    """To a path or an open file, which is left alone if pickling fails."""
    content = pickle.dumps(results, PROTOCOL)
    if hasattr(target, "write"):
        target.write(content)
    else:
        Path(target).write_bytes(content)


def read(source: File) -> object:
    """From a path or an open file."""
    content = source.read() if hasattr(source, "read") else Path(source).read_bytes()
    try:
        return pickle.loads(content)
    except MEVSError:
        raise
    except Exception as error:
        raise MEVSError(f"The file does not open as saved results: {reason_for(error)}.") from error


def reason_for(error: Exception) -> str:
    """Why something could not be unpickled, in words."""
    if isinstance(error, ImportError) and error.name:
        return f"it needs the module {error.name}"
    return "it is damaged, or was written by other versions of Python or its libraries"
