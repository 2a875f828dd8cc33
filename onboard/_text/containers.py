"""What a file is, from its first bytes and whatever its name.

Raw samples can begin with any bytes, so no signature here is shorter than four, and a deflate stream,
whose own is two, must also inflate.
"""

import re
import zlib
from typing import NamedTuple

HEAD_BYTES = 4096


class Container(NamedTuple):
    """`name` follows "is" in a message. No part of a `compressed` one can be read where it lies."""

    name: str
    cure: str | None = None
    compressed: bool = False


def _compressed(name: str, program: str) -> Container:
    return Container(f"compressed with {name}", f"unpack it first, as with {program}", True)


WAV, NPY = Container("a WAV file"), Container("a NumPy .npy file")
ULOG, DATAFLASH = Container("a PX4 ULog"), Container("an ArduPilot log")
_UNPACK = "unpack it first"
_SIGNATURES = {
    rb"BZh[1-9]1AY&SY": _compressed("bzip2", "bunzip2"),
    rb"\xfd7zXZ\0": _compressed("xz", "unxz"),
    rb"\x5d\0\0[\0\x10\x20\x40\x80][\0\x01\x02\x04]\xff{8}\0": _compressed("lzma", "unlzma"),
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18\x04\0\0\0": _compressed("zstd", "unzstd"),
    rb"\x04\x22\x4d\x18": _compressed("lz4", "unlz4"),
    rb"LZIP\x01": _compressed("lzip", "lzip -d"),
    rb"7z\xbc\xaf\x27\x1c": _compressed("7-Zip", "7z x"),
    rb"Rar!\x1a\x07": _compressed("RAR", "unrar x"),
    rb"fLaC[\0\x80]": _compressed("FLAC", "flac -d"),
    rb"OggS\0\x02": Container("an Ogg file", None, True),
    rb"\x89PNG\r\n": Container("a PNG picture", None, True),
    rb"PK\x03\x04.{26}[ -~]{1,99}\.npy": Container("a NumPy .npz archive (zip)", _UNPACK),
    rb"PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|mimetype)": Container("a workbook (zip)"),
    rb"PK\x03\x04.\0": Container("a zip archive", _UNPACK),
    rb".{257}ustar[\0 ]": Container("a tar archive", f"{_UNPACK}, or name it .sigmf if it is SigMF"),
    rb"\xd0\xcf\x11\xe0\xa1\xb1": Container("a workbook (xls)"),
    rb"(RIFF|RF64|BW64)....WAVE": WAV,
    rb"RIFX....WAVE": Container("a big-endian WAV file"),
    rb"riff\x2e\x91\xcf\x11": Container("a Wave64 file"),
    rb"FORM....AIF[FC]|\.snd\0\0|caff\0\x01": Container("an audio file"),
    rb"\x93NUMPY": NPY,
    rb"MATLAB \d\.\d MAT-file": Container("a MATLAB MAT-file"),
    rb"(.{512})?\x89HDF\r\n": Container("an HDF5 file"),
    rb"CDF[\x01\x02\x05]\0\0": Container("a netCDF file"),
    rb"PAR1\x15": Container("a Parquet file"),
    rb"SQLite format 3": Container("an SQLite database"),
    rb"TDSm.\0\0\0": Container("a TDMS file"),
    rb"BLUE(EEEI|IEEE)": Container("a Midas BLUE file"),
    rb"II\*\0\x08\0\0\0|MM\0\*\0\0\0\x08": Container("a TIFF picture"),
    rb"[\xd4\x4d][\xc3\x3c]\xb2\xa1\x02\0|\n\r\r\n....\x4d\x3c\x2b\x1a": Container("a packet capture (pcap)"),
    rb"\x89MCAP": Container("a recording (MCAP)", "give it to `onboard replay` by itself"),
    rb"SARFRAMES \d": Container("a flight saved by the simulator", "give it to `onboard replay` by itself"),
    rb"CPHD/\d\.\d": Container("phase history (CPHD)", "give it to `onboard refocus`"),
    rb"N[IS][TI]F0\d\.\d\d": Container("an image (NITF), such as SICD"),
    rb"#ROSBAG V": Container("a ROS bag"),
    rb"ULog\x01\x12\x35": ULOG,
    rb"\xa3\x95\x80\x80\x59FMT": DATAFLASH,
}


def container_of(head: bytes) -> Container | None:
    """What a file that begins with these `HEAD_BYTES` is, if it is neither plain text nor plain samples."""
    for signature, container in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return container
    if head.startswith(b"\x1f\x8b") and _inflates(head):
        return _compressed("gzip", "gunzip")
    return _compressed("zlib", "pigz -d") if head.startswith(b"\x78") and _inflates(head) else None


def _inflates(head: bytes) -> bool:
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # either header
    try:
        content = stream.decompress(head)
    except zlib.error:
        return False
    return stream.eof or len(content) >= 256
