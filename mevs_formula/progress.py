"""Progress bars that stay hidden unless the work is slow."""

import os
import sys
from collections.abc import Callable

from tqdm import tqdm

DELAY_SECONDS = 3.0

#: To be called at each step of some long work.
Tick = Callable[[], object]


def no_progress() -> None:
    """The ``Tick`` of work that nobody watches."""


def progress_bar(description: str, total: int | None = None) -> tqdm:
    """It is off if the environment sets TQDM_DISABLE, or if there is nowhere to write, as under pythonw."""
    is_off = sys.stderr is None or os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
    return tqdm(
        desc=description, total=total, delay=DELAY_SECONDS, leave=False, miniters=0, mininterval=0.5, disable=is_off
    )
