"""One frame's SICD file, version 1.3.0, which sarkit writes."""

from datetime import UTC, datetime, timedelta
from typing import Any, BinaryIO

import numpy as np
from numpy.polynomial.polynomial import polyval2d

from onboard._geometry.earth import to_geodetic
from onboard._io.sinks.sicd.frame import GridAxis, SicdFrame
from onboard._version import __version__

_COLLECTOR = "ONBOARD"


def write_nitf(file: BinaryIO, frame: SicdFrame, name: str, channel: str, notes: dict[str, str]) -> None:
    """`notes` become the collection's parameters."""
    import lxml.etree
    import sarkit.sicd as sksicd

    pixels = frame.pixels()
    seen = np.isfinite(pixels)
    pixels[~seen] = 0
    root = lxml.etree.Element("{urn:SICD:1.3.0}SICD", nsmap={None: "urn:SICD:1.3.0"})
    sicd = sksicd.ElementWrapper(root)
    sicd.from_dict(_image(frame, _outline(seen)) | _collection(frame, name, channel, notes))
    sicd["SCPCOA"] = sksicd.compute_scp_coa(root.getroottree())
    security = sksicd.NitfSecurityFields(clas="U")
    metadata = sksicd.NitfMetadata(
        xmltree=root.getroottree(),
        file_header_part=sksicd.NitfFileHeaderPart(ostaid=_COLLECTOR, ftitle=name, security=security),
        im_subheader_part=sksicd.NitfImSubheaderPart(isorce=_COLLECTOR, iid2=name, security=security),
        de_subheader_part=sksicd.NitfDeSubheaderPart(security=security),
    )
    with sksicd.NitfWriter(file, metadata) as writer:
        writer.write_image(pixels)


def _outline(seen: np.ndarray) -> np.ndarray:
    """The convex hull (n, 2) of the pixels seen: clockwise, from the first column of its first row."""
    from scipy.spatial import ConvexHull

    rows = np.flatnonzero(seen.any(axis=1))
    ends = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    points = np.concatenate([np.column_stack([rows, end[rows]]) for end in ends])
    if not len(points) or np.linalg.matrix_rank(points - points[0]) < 2:
        return _corners(seen.shape)
    vertices = points[ConvexHull(points).vertices[::-1]]
    return np.roll(vertices, -np.lexsort(vertices.T[::-1])[0], axis=0)


def _corners(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * (np.array(shape) - 1)


def _image(frame: SicdFrame, outline: np.ndarray) -> dict[str, Any]:
    rows, columns = frame.axes
    shape = {"NumRows": len(rows.indices), "NumCols": len(columns.indices)}

    def coordinates_m(places: np.ndarray) -> np.ndarray:
        return np.column_stack([rows.coordinates_m[places[:, 0]], columns.coordinates_m[places[:, 1]]])

    def degrees(places: np.ndarray) -> np.ndarray:
        return np.column_stack(
            to_geodetic(frame.scp_m + coordinates_m(places) @ [rows.unit, columns.unit])[:2]
        )

    return {
        "ImageCreation": {"Application": f"onboard {__version__}"},
        "ImageData": {
            "PixelType": "RE32F_IM32F",
            **shape,
            "FirstRow": 0,
            "FirstCol": 0,
            "FullImage": shape,
            "SCPPixel": (rows.scp, columns.scp),
            "ValidData": outline,
        },
        "GeoData": {
            "EarthModel": "WGS_84",
            "SCP": {"ECF": frame.scp_m, "LLH": to_geodetic(frame.scp_m)},
            "ImageCorners": degrees(_corners(tuple(shape.values()))),
            "ValidData": degrees(outline),
        },
        "Grid": {
            "ImagePlane": "GROUND",
            "Type": "PLANE",
            "TimeCOAPoly": frame.coa_poly,
            "Row": _direction(rows, coordinates_m(outline)),
            "Col": _direction(columns, coordinates_m(outline)),
        },
    }


def _direction(axis: GridAxis, outline_m: np.ndarray) -> dict[str, Any]:
    limit = 0.5 / axis.spacing_m
    band = min(axis.band_per_m, 2 * limit)
    offsets = polyval2d(outline_m[:, 0], outline_m[:, 1], axis.offset_poly)
    low, high = offsets.min() - band / 2, offsets.max() + band / 2
    wraps = low < -limit or high > limit
    return {
        "UVectECF": axis.unit,
        "SS": axis.spacing_m,
        "ImpRespWid": axis.width_m,
        "Sgn": -1,
        "ImpRespBW": band,
        "KCtr": axis.carrier_poly[0],
        "DeltaK1": -limit if wraps else low,
        "DeltaK2": limit if wraps else high,
        "DeltaKCOAPoly": axis.offset_poly,
    }


def _collection(frame: SicdFrame, name: str, channel: str, notes: dict[str, str]) -> dict[str, Any]:
    radar, polarisation = frame.piece.radar, ":".join(channel)
    start = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=frame.start_ns // 1000)
    carrier = " ".join(map(repr, frame.axes[0].carrier_poly.tolist()))
    low_hz, high_hz = radar.carrier_hz - radar.bandwidth_hz / 2, radar.carrier_hz + radar.bandwidth_hz / 2
    return {
        "CollectionInfo": {
            "CollectorName": _COLLECTOR,
            "CoreName": f"{start:%Y%m%dT%H%M%S}-{name}",
            "CollectType": "MONOSTATIC",
            "RadarMode": {"ModeType": "SPOTLIGHT" if radar.steered else "STRIPMAP"},
            "Classification": "UNCLASSIFIED",
            "Parameter": list(notes.items()),
        },
        "Timeline": {"CollectStart": start, "CollectDuration": frame.duration_s},
        "Position": {"ARPPoly": frame.path_poly},
        "RadarCollection": {
            "TxFrequency": {"Min": low_hz, "Max": high_hz},
            "TxPolarization": channel[0],
            "RcvChannels": {"@size": 1, "ChanParameters": [{"@index": 1, "TxRcvPolarization": polarisation}]},
        },
        "ImageFormation": {
            "RcvChanProc": {"NumChanProc": 1, "ChanIndex": [1]},
            "TxRcvPolarizationProc": polarisation,
            "TStartProc": 0.0,
            "TEndProc": frame.duration_s,
            "TxFrequencyProc": {"MinProc": low_hz, "MaxProc": high_hz},
            "ImageFormAlgo": "OTHER",
            "STBeamComp": "NO",
            "ImageBeamComp": "SV",
            "AzAutofocus": "SV" if radar.autofocused else "NO",
            "RgAutofocus": "NO",
            "Processing": [
                {"Type": "back-projection", "Applied": True},
                {"Type": "row demodulation", "Applied": True, "Parameter": [("KPoly", carrier)]},
            ],
        },
    } | ({"Radiometric": {"SigmaZeroSFPoly": np.ones((1, 1))}} if radar.calibrated else {})
