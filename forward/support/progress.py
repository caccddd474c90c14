"""Progress bars for long stages."""

from tqdm import tqdm

_QUIET_SECONDS = 5.0


def progress(total: int, stage: str) -> tqdm:
    """A bar that appears only once a stage has proved long."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    return tqdm(total=total, desc=stage, delay=_QUIET_SECONDS, leave=False, bar_format=layout)
