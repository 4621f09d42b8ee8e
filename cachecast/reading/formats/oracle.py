"""libCacheSim's oracleGeneral: records of 24 bytes, with no header."""

import numpy as np

from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("oracleGeneral",)

_ORACLE_RECORD = np.dtype([("time", "<u4"), ("name", "<u8"), ("size", "<u4"), ("next", "<i8")])


def recognises(file: InputFile) -> bool:
    records = np.frombuffer(file.head, _ORACLE_RECORD, min(1000, len(file.head) // _ORACLE_RECORD.itemsize))
    following = records["next"]
    fits = len(records) > 0 and bool((((following >= -1) & (following < 1 << 44)) | (following == 2**63 - 1)).all())
    return (fits and b"\0" in file.head) or (file.is_binary and ".oraclegeneral" in file.suffixes)


def read(file: InputFile, tally: Tally) -> None:
    tally.columns = {"name": "id", "time": "time"} | ({"size": "size"} if tally.options.size_column else {})
    tally.is_trace = True
    rest = b""
    for chunk in file.chunks:
        data = rest + chunk
        records = np.frombuffer(data, _ORACLE_RECORD, len(data) // _ORACLE_RECORD.itemsize)
        rest = data[records.nbytes :]
        if tally.sink:
            tally.add_requests(list(map(str, records["name"].tolist())), records["time"].tolist())
        else:
            names, counts = np.unique(records["name"], return_counts=True)
            tally.add_counted(zip(map(str, names.tolist()), counts.tolist(), strict=True))
        if tally.options.size_column:
            for name, size in np.unique(records[["name", "size"]]).tolist():
                tally.add_size(str(name), size)
    if rest:
        raise InputError(f"it ends {len(rest)} bytes into a 24-byte record. Copy it again, or name its --format.")
