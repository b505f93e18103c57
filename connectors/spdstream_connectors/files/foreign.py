"""Names the formats that are not read, so that their bytes are never taken for text."""

import re
import zipfile

from spdstream_connectors.files.text import encoding_of

_EXPORT, _UNPACK = "export it as CSV or Parquet", "unpack it first"
_FORMATS = [
    (rb"\xd0\xcf\x11\xe0", "an old or protected Excel workbook", "save it as .xlsx without a password, or as CSV"),
    (rb"Obj\x01", "an Avro container file", "convert it to Parquet"),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\0\x01]", "a Stata file", _EXPORT),
    (rb"RD[ABX][23]\n|[BX]\n\0\0\0[\x02\x03]", "an R data file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    (rb"ARROW1\0\0|FEA1\0|\xff{4}..\0\0", "an Arrow or Feather file", _EXPORT),
    (rb"ORC[^ -~]", "an ORC file", _EXPORT),
    (rb"\x89HDF\r\n", "an HDF5 file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", "export its table as CSV"),
    (rb"(?![ -~]{8}).{8}DUCK.\0", "a DuckDB database", "export its table as CSV or Parquet"),
    (rb"%PDF-", "a PDF document", "export the data behind it as CSV"),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)\b", "XML or a web page", _EXPORT),
    (rb".{256}\0ustar", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", _UNPACK),
    (rb"\x04\x22\x4d\x18|\xff\x06\0\0sNaPpY", "packed with LZ4 or Snappy", _UNPACK),
]
_IN_ARCHIVES = {
    "xl/workbook.bin": "a binary Excel workbook",
    "META-INF/manifest.xml": "an OpenDocument file",
    "Index/Document.iwa": "a Numbers document",
    "word/document.xml": "a Word document",
}
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 2000


def refuse_foreign(head: bytes, encoding: str | None) -> None:
    for mark, what, remedy in _FORMATS:
        if re.match(mark, head, re.DOTALL):
            raise ValueError(f"it is {what}, which is not read; {remedy}")
    controls = len(_CONTROLS.findall(sample := head[:_SAMPLE]))
    if controls > max(3, len(sample) // 25) and not (
        encoding or (encoding_of(head) or "").startswith(("utf-16", "utf-32"))
    ):
        raise ValueError(f"it is neither text nor in a format that is read; {_EXPORT}")


def refuse_foreign_archive(archive: zipfile.ZipFile) -> None:
    for name in _IN_ARCHIVES.keys() & set(archive.namelist()):
        raise ValueError(f"it is {_IN_ARCHIVES[name]}, which is not read; save it as .xlsx or CSV")
