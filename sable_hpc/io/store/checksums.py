"""Checksums of a result file's records, taken over their contents so that h5repack keeps them."""

import json
import zlib

import numpy as np

from sable_hpc.io.store.records import Record
from sable_hpc.runtime.stored_rows import OnDisk

LONGEST_TEXT = 30000  # characters of one attribute


def of_values(record: Record) -> int:
    """Of the numbers and texts, and of the arrays' names and shapes."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | OnDisk):
            return list(value.shape)
        if isinstance(value, str):
            return value[:LONGEST_TEXT].encode(errors="replace").rstrip(b"\0").hex()
        return value.item() if isinstance(value, np.generic) else value

    return zlib.crc32(
        json.dumps({key: plain(value) for key, value in record.items()}, sort_keys=True).encode()
    )


def of_arrays(record: Record) -> int:
    total = 0
    for _, value in sorted(record.items()):
        if isinstance(value, np.ndarray):
            total = zlib.crc32(np.ascontiguousarray(value).data, total)
        elif isinstance(value, OnDisk):
            for _, piece in value.in_pieces(value.rows):
                total = zlib.crc32(np.ascontiguousarray(piece).data, total)
    return total
