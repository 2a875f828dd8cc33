"""The XML of an exported CPHD, version 1.1.0."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from onboard._geometry.beam import PATTERN_SCALE
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, to_geodetic
from onboard._offline.cphd.pieces import ChannelPiece
from onboard._offline.cphd.scene import ImagePlane
from onboard._offline.cphd.spool import PVP

TAPER_KEY, TAPERED = "range_weighting", "applied"
_NAMESPACE = "http://api.nsgreg.nga.mil/schema/cphd/1.1.0"
_FIXED = {"FXFixed": ("FX1", "FX2"), "TOAFixed": ("TOA1", "TOA2"), "SRPFixed": ("SRPPos",)}


def describe(pieces: Sequence[ChannelPiece], start: datetime, tapered: bool) -> Any:
    """The XML tree. The first channel is the reference."""
    import lxml.etree
    import sarkit.cphd as skcphd

    plane, sensor = ImagePlane(pieces[0]), pieces[0].sensor
    dwells = {piece.name: plane.dwell(piece) for piece in pieces}
    root = lxml.etree.Element(f"{{{_NAMESPACE}}}CPHD", nsmap={None: _NAMESPACE})
    cphd = skcphd.ElementWrapper(root)
    cphd["CollectionID"] = {
        "CollectorName": "ONBOARD",
        "CoreName": f"{start:%Y%m%dT%H%M%S}",
        "CollectType": "MONOSTATIC",
        "RadarMode": {"ModeType": "SPOTLIGHT" if sensor.spot else "STRIPMAP"},
        "Classification": "UNCLASSIFIED",
        "ReleaseInfo": "UNRESTRICTED",
        "Parameter": [(TAPER_KEY, TAPERED if tapered else "none")],
    }
    cphd["Global"] = {
        "DomainType": "FX",
        "SGN": -1,
        "Timeline": {"CollectionStart": start} | _span(pieces, "TxTime", "TxTime", "TxTime1", "TxTime2"),
        "FxBand": _span(pieces, "FX1", "FX2", "FxMin", "FxMax"),
        "TOASwath": _span(pieces, "TOA1", "TOA2", "TOAMin", "TOAMax"),
    }
    outlines_m = np.concatenate([dwell.outline_m for dwell in dwells.values()])
    cphd["SceneCoordinates"] = _scene(plane, outlines_m, SPEED_OF_LIGHT_MPS / (2 * sensor.bandwidth_hz))
    cphd["Data"] = _data(pieces)
    cphd["Channel"] = {
        "RefChId": pieces[0].name,
        **{f"{flag}CPHD": _is_fixed(pieces, keys) for flag, keys in _FIXED.items()},
        "Parameters": [_channel(piece, dwells[piece.name].outline_m) for piece in pieces],
    }
    for name, (dtype, offset, *_) in (PVP.fields or {}).items():
        group = name.partition("AC" if "AC" in name else "EB")
        parent = cphd["PVP"][f"{group[0]}Antenna"] if group[1] else cphd["PVP"]
        parent[name] = {"Offset": offset // 8, "Size": dtype.itemsize // 8, "dtype": dtype}
    cphd["Dwell"] = {
        "NumCODTimes": len(dwells),
        "CODTime": [{"Identifier": key, "CODTimePoly": each.centre_poly} for key, each in dwells.items()],
        "NumDwellTimes": len(dwells),
        "DwellTime": [{"Identifier": key, "DwellTimePoly": each.length_poly} for key, each in dwells.items()],
    }
    cphd["Antenna"] = _antennas(pieces)
    cphd["ReferenceGeometry"] = skcphd.compute_reference_geometry(root.getroottree(), pieces[0].pvps)
    return root.getroottree()


def _span(pieces: Sequence[ChannelPiece], low: str, high: str, *keys: str) -> dict[str, float]:
    limits = min(each.limits(low)[0] for each in pieces), max(each.limits(high)[1] for each in pieces)
    return dict(zip(keys, limits, strict=True))


def _is_fixed(pieces: Sequence[ChannelPiece], keys: Sequence[str]) -> bool:
    return all((piece.pvps[key] == pieces[0].pvps[key][0]).all() for piece in pieces for key in keys)


def _area(outline_m: np.ndarray) -> dict[str, Any]:
    return {"X1Y1": outline_m.min(axis=0), "X2Y2": outline_m.max(axis=0)}


def _scene(plane: ImagePlane, outlines_m: np.ndarray, spacing_m: float) -> dict[str, Any]:
    (x1, y1), (x2, y2) = (area := _area(outlines_m)).values()
    corners_m = plane.origin_m + np.array([[x1, y1], [x1, y2], [x2, y2], [x2, y1]]) @ plane.axes
    lines, samples = (max(round(side / spacing_m), 1) for side in (x2 - x1, y2 - y1))
    return {
        "EarthModel": "WGS_84",
        "IARP": {"ECF": plane.origin_m, "LLH": to_geodetic(plane.origin_m)},
        "ReferenceSurface": {"Planar": {"uIAX": plane.axes[0], "uIAY": plane.axes[1]}},
        "ImageArea": area,
        "ImageAreaCornerPoints": np.column_stack(to_geodetic(corners_m)[:2]),
        "ImageGrid": {
            "IARPLocation": (-x1 / spacing_m - 0.5, -y1 / spacing_m - 0.5),
            "IAXExtent": {"LineSpacing": spacing_m, "FirstLine": 0, "NumLines": lines},
            "IAYExtent": {"SampleSpacing": spacing_m, "FirstSample": 0, "NumSamples": samples},
        },
    }


def _data(pieces: Sequence[ChannelPiece]) -> dict[str, Any]:
    sizes = [[0, 0], *([piece.vectors * piece.vector_bytes, piece.pvps.nbytes] for piece in pieces)]
    channels = [
        {
            "Identifier": piece.name,
            "NumVectors": piece.vectors,
            "NumSamples": len(piece.spool.frequencies_hz),
            "SignalArrayByteOffset": signal_at,
            "PVPArrayByteOffset": pvp_at,
        }
        for piece, (signal_at, pvp_at) in zip(pieces, np.cumsum(sizes, axis=0).tolist(), strict=False)
    ]
    counts = {"NumBytesPVP": PVP.itemsize, "NumCPHDChannels": len(pieces), "NumSupportArrays": 0}
    return {"SignalArrayFormat": "CF8", "Channel": channels, **counts}


def _channel(piece: ChannelPiece, outline_m: np.ndarray) -> dict[str, Any]:
    low_hz, high_hz = piece.spool.band_hz
    return {
        "Identifier": piece.name,
        "RefVectorIndex": piece.vectors // 2,
        **{flag: _is_fixed([piece], keys) for flag, keys in _FIXED.items()},
        "SignalNormal": bool((piece.pvps["SIGNAL"] == 1).all()),
        "Polarization": {"TxPol": piece.spool.polarisation[0], "RcvPol": piece.spool.polarisation[1]},
        "FxC": (low_hz + high_hz) / 2,
        "FxBW": high_hz - low_hz,
        "TOASaved": piece.limits("TOA2")[1] - piece.limits("TOA1")[0],
        "DwellTimes": {"CODId": piece.name, "DwellId": piece.name},
        "ImageArea": _area(outline_m) | {"Polygon": outline_m},
        "Antenna": dict.fromkeys(("TxAPCId", "TxAPATId", "RcvAPCId", "RcvAPATId"), piece.name),
    }


def _antennas(pieces: Sequence[ChannelPiece]) -> dict[str, Any]:
    """The PVPs hold the pointing, and the polynomials only that of the middle vector."""
    flat, frames, centres, patterns = np.zeros((1, 1)), [], [], []
    for piece in pieces:
        pvp = piece.pvps[piece.vectors // 2]
        name, sensor, gain_db = {"Identifier": piece.name}, piece.sensor, np.zeros((7, 7))
        gain_db[:, 0], gain_db[0] = map(_main_lobe_db, (sensor.az_beamwidth_rad, sensor.el_beamwidth_rad))
        axes = {"XAxisPoly": pvp["TxACX"][None], "YAxisPoly": pvp["TxACY"][None]}
        frames.append(name | axes | {"UseACFPVP": True})
        centres.append(name | {"ACFId": piece.name, "APCXYZ": np.zeros(3)})
        patterns.append(
            name
            | {
                "FreqZero": SPEED_OF_LIGHT_MPS / sensor.wavelength_m,
                "EB": {"DCXPoly": flat[0], "DCYPoly": flat[0]},
                "Array": {"GainPoly": gain_db, "PhasePoly": flat},
                "Element": {"GainPoly": flat, "PhasePoly": flat},
            }
        )
    counts = dict.fromkeys(("NumACFs", "NumAPCs", "NumAntPats"), len(pieces))
    return counts | {"AntCoordFrame": frames, "AntPhaseCenter": centres, "AntPattern": patterns}


def _main_lobe_db(beamwidth_rad: float) -> np.ndarray:
    """The series of the one-way sinc pattern, in the sine of the angle from the boresight."""
    scales = (math.pi * PATTERN_SCALE / beamwidth_rad) ** np.arange(7)
    return -20 / math.log(10) * np.array([0, 0, 1 / 6, 0, 1 / 180, 0, 1 / 2835]) * scales
