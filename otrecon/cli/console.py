"""How the command and its workers speak."""

import sys
from typing import Any

from tqdm import tqdm


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """A warning as one line, clear of any progress bar."""
    tqdm.write(f"otrecon: warning: {message}", file=sys.stderr)
