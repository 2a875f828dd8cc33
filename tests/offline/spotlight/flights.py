"""The paper's case at an eighth of its range and aperture, which keeps its resolution."""

SMALL = {
    "base": "spotlight",
    "duration_s": 1.833,
    "radar": {
        "gates": 512,
        "az_beamwidth_deg": 2,
        "gain_db": 20,
        "spot": {"range_m": 1000},
        "waveform": {"duration_s": 0.15e-6},
    },
    "flight": {"height_m": 625, "wobble": {"across_m": [0.4, 1.4]}},
    "scene": {"kind": "uniform", "size_m": 20, "points_per_m2": 40},
    "reflectors": [{"along_m": [-6, 5], "across_m": [-7, 1, 8], "rcs_m2": 10}],
}
