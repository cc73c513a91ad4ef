"""Progress bars that stay hidden unless the work is slow."""

from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 3.0


def progress_bar(description: str, total: int | None = None) -> Any:
    return tqdm(desc=description, total=total, delay=DELAY_SECONDS, leave=False, miniters=0, mininterval=0.5)
