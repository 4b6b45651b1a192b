"""Finding damage inside a file that torch saved."""

import zipfile
from typing import IO

_FOLDER_FLAG = 0x10


def check_crc(file: IO[bytes]) -> None:
    """torch writes a zip archive with a CRC-32 for each tensor, but does not verify it on load."""
    start = file.tell()
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            # torch reads nothing from such an entry, and returns uninitialised memory.
            if any(entry.file_size and entry.external_attr & _FOLDER_FLAG for entry in entries):
                raise zipfile.BadZipFile("A file is marked as a folder.")
            # All are zero if the writer called `torch.serialization.set_crc32_options(False)`.
            if any(entry.CRC for entry in entries) and (name := archive.testzip()):
                raise zipfile.BadZipFile(f"{name} does not match its checksum.")
    file.seek(start)
