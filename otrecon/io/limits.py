"""What a file may ask for. Each size is counted from a header, before anything is allocated."""

import gzip
import zlib
from pathlib import Path

from forward.support.errors import InputError

# Wavelengths × sources × detectors.
MOST_PAIRS = 20_000_000
# Of an array other than the samples and their times, such as the positions.
MOST_VALUES = 5_000_000
MOST_COLUMNS = 10_000
# Of titles and comments above a table's header.
MOST_TITLE_LINES = 1_000
# Of structs within structs, or tables within tables.
MOST_NESTING = 32


def require_whole_gzip(path: Path, most_bytes: float) -> None:
    """Verify the checksum of a file, if it is compressed with gzip.

    That stands at its end, which a reader that stops at its last value never reaches.
    """
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return
    try:
        with gzip.open(path) as file:
            while file.read(1 << 22):
                if file.tell() > most_bytes:
                    raise InputError(
                        f"{path} unpacks to over {most_bytes / 1e6:,.0f} MB, which is more than it "
                        "should hold. Save it again."
                    )
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged or incomplete ({error}). Copy it again.") from error
