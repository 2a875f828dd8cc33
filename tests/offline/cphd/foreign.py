"""Phase histories written as CPHD by sarkit alone, as another producer would."""

import datetime

import lxml.etree
import numpy as np
import sarkit.cphd as skcphd
import sarkit.wgs84
import scipy.io

C = 299_792_458.0
ORIGIN = np.array([39.78, -84.08, 250.0])
AXES = np.array([axis(ORIGIN) for axis in (sarkit.wgs84.east, sarkit.wgs84.north, sarkit.wgs84.up)])
VECTORS = ("TxPos", "TxVel", "RcvPos", "RcvVel", "SRPPos")
NAMES = (
    "TxTime TxPos TxVel RcvTime RcvPos RcvVel SRPPos AmpSF aFDOP aFRR1 aFRR2 FX1 FX2 TOA1 TOA2 TDTropoSRP "
    "SC0 SCSS"
)
PVP = np.dtype([(name, "f8", (3,) * (name in VECTORS)) for name in NAMES.split()])


def ecef(local_m):
    return sarkit.wgs84.geodetic_to_cartesian(ORIGIN) + np.asarray(local_m) @ AXES


def place(x_m, y_m):
    lat_deg, lon_deg, _ = sarkit.wgs84.cartesian_to_geodetic(ecef([x_m, y_m, 0]))
    return {"lat_deg": lat_deg, "lon_deg": lon_deg}


def gotcha(folder):
    """The samples (pulses, frequencies), the frequencies and the antenna."""
    parts = [scipy.io.loadmat(path)["data"][0, 0] for path in sorted(folder.glob("*.mat"))]
    antenna_m = np.column_stack([np.concatenate([part[key].ravel() for part in parts]) for key in "xyz"])
    hz = parts[0]["freq"].ravel().astype(float)
    samples = np.concatenate([part["fp"].T for part in parts])
    return samples, np.linspace(hz[0], hz[-1], len(hz)), antenna_m.astype(float)


def points(places_m, jitter=0.0, distance=1):
    """As `gotcha`, for some points. With `jitter`, each pulse has frequencies of its own."""
    antenna_m = np.column_stack([np.full(128, 5000), np.linspace(-64, 64, 128), np.full(128, 4000)])
    antenna_m *= distance
    wander = jitter * np.sin(np.arange(128) * 0.7)[:, None]
    hz = 9.6e9 + 2e6 * (1 + wander / 100) * (np.arange(-48, 48) + 2 * wander)
    excess_m = [np.linalg.norm(antenna_m - [*each, 0], axis=1) for each in places_m]
    excess_m = np.array(excess_m) - np.linalg.norm(antenna_m, axis=1)
    return np.exp(-4j * np.pi / C * hz * excess_m[..., None]).sum(axis=0), hz, antenna_m


def write(path, channels, sign=-1, form="CF8", version="1.1.0", edit=None, srp_m=0.0):
    """`channels` maps a polarisation to what `gotcha` gives. `edit` may change the XML and the PVPs."""
    arrays = {name: _arrays(*parts, sign, form, srp_m) for name, parts in channels.items()}
    signal, pvps = next(iter(arrays.values()))
    span_s, band_hz = pvps["TxTime"][[0, -1]], (pvps["FX1"].min(), pvps["FX2"].max())
    fixed = {"FXFixed": not np.ptp(pvps["FX1"]), "TOAFixed": True, "SRPFixed": not np.any(srp_m)}
    root = lxml.etree.Element(f"{{http://api.nsgreg.nga.mil/schema/cphd/{version}}}CPHD")
    cphd = skcphd.ElementWrapper(root)
    corners = [list(place(*corner).values()) for corner in ((-50, -50), (-50, 50), (50, 50), (50, -50))]
    grid = {
        "IARPLocation": (49.5, 49.5),
        "IAXExtent": {"LineSpacing": 1, "FirstLine": 0, "NumLines": 100},
        "IAYExtent": {"SampleSpacing": 1, "FirstSample": 0, "NumSamples": 100},
    }
    cphd["CollectionID"] = {
        "CollectorName": "Another",
        "CoreName": "pass",
        "CollectType": "MONOSTATIC",
        "RadarMode": {"ModeType": "SPOTLIGHT" if fixed["SRPFixed"] else "STRIPMAP"},
        "Classification": "UNCLASSIFIED",
        "ReleaseInfo": "UNRESTRICTED",
    }
    start = datetime.datetime(2006, 7, 1, tzinfo=datetime.UTC)
    cphd["Global"] = {
        "DomainType": "FX",
        "SGN": sign,
        "Timeline": {"CollectionStart": start, "TxTime1": span_s[0], "TxTime2": span_s[1]},
        "FxBand": {"FxMin": band_hz[0], "FxMax": band_hz[1]},
        "TOASwath": {"TOAMin": pvps["TOA1"][0], "TOAMax": pvps["TOA2"][0]},
    }
    cphd["SceneCoordinates"] = {
        "EarthModel": "WGS_84",
        "IARP": {"ECF": ecef([0, 0, 0]), "LLH": ORIGIN},
        "ReferenceSurface": {"Planar": {"uIAX": AXES[0], "uIAY": AXES[1]}},
        "ImageArea": {"X1Y1": (-50, -50), "X2Y2": (50, 50)},
        "ImageAreaCornerPoints": corners,
        "ImageGrid": grid,
    }
    sizes = {"NumVectors": len(signal), "NumSamples": signal.shape[1]}
    cphd["Data"] = {
        "SignalArrayFormat": form,
        "NumBytesPVP": PVP.itemsize,
        "NumCPHDChannels": len(arrays),
        "Channel": [
            {"Identifier": f"c{n}", "SignalArrayByteOffset": n * signal.nbytes}
            | {"PVPArrayByteOffset": n * pvps.nbytes, **sizes}
            for n in range(len(arrays))
        ],
        "NumSupportArrays": 0,
    }
    common = {"RefVectorIndex": len(signal) // 2, "FxC": np.mean(band_hz), "FxBW": np.ptp(band_hz), **fixed}
    common |= {"TOASaved": 2 * pvps["TOA2"][0], "DwellTimes": {"CODId": "all", "DwellId": "all"}}
    cphd["Channel"] = {
        "RefChId": f"c{len(arrays) - 1}",
        **{f"{key}CPHD": value for key, value in fixed.items()},
        "Parameters": [
            {"Identifier": f"c{n}", "Polarization": {"TxPol": name[0], "RcvPol": name[1]}, **common}
            for n, name in enumerate(arrays)
        ],
    }
    for name, (dtype, offset) in PVP.fields.items():
        cphd["PVP"][name] = {"Offset": offset // 8, "Size": dtype.itemsize // 8, "dtype": dtype}
    cphd["Dwell"] = {
        "NumCODTimes": 1,
        "CODTime": [{"Identifier": "all", "CODTimePoly": [[span_s.mean()]]}],
        "NumDwellTimes": 1,
        "DwellTime": [{"Identifier": "all", "DwellTimePoly": [[np.ptp(span_s)]]}],
    }
    cphd["ReferenceGeometry"] = skcphd.compute_reference_geometry(root.getroottree(), pvps)
    if edit:
        edit(cphd, pvps)
    with path.open("wb") as file, skcphd.Writer(file, skcphd.Metadata(xmltree=root.getroottree())) as writer:
        for n, (signal, pvps) in enumerate(arrays.values()):
            writer.write_signal(f"c{n}", signal)
            writer.write_pvp(f"c{n}", pvps)
    return path


def _arrays(samples, hz, antenna_m, sign, form, srp_m):
    pvps, hz = np.zeros(len(samples), PVP), np.broadcast_to(hz, samples.shape)
    pvps["TxTime"] = 3 + 0.01 * np.arange(len(samples))
    pvps["RcvTime"] = pvps["TxTime"] + 2 * np.linalg.norm(antenna_m - srp_m, axis=1) / C
    pvps["TxPos"] = pvps["RcvPos"] = ecef(antenna_m)
    pvps["TxVel"] = pvps["RcvVel"] = np.gradient(pvps["TxPos"], 0.01, axis=0)
    pvps["SRPPos"] = ecef(np.zeros(3) + srp_m)
    pvps["SC0"], pvps["SCSS"] = hz[:, 0], (hz[:, -1] - hz[:, 0]) / (hz.shape[1] - 1)
    pvps["FX1"], pvps["FX2"] = hz[:, 0], hz[:, -1]
    pvps["TOA1"], pvps["TOA2"] = np.array([-0.4, 0.4]) / pvps["SCSS"].max()
    # Each vector has a scale of its own, without which the image is full of ghosts.
    full_scale = {"CF8": 1, "CI4": 30_000, "CI2": 120}[form] / (1 + np.arange(len(samples)) % 3)
    pvps["AmpSF"] = np.abs(samples).max() / full_scale
    scaled = (samples.conj() if sign > 0 else samples) / pvps["AmpSF"][:, None]
    if form == "CF8":
        return scaled.astype(np.complex64), pvps
    signal = np.empty(samples.shape, skcphd.binary_format_string_to_dtype(form))
    signal["real"], signal["imag"] = np.rint(scaled.real), np.rint(scaled.imag)
    return signal, pvps
