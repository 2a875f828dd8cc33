"""Small flights that between them use every kernel. Each is a scenario and the processor's settings."""

_CHEAP = {
    "flight": {"height_m": 500, "turbulence": "light", "yaw_deg": 1},
    "scene": {"kind": "uniform", "points_per_m2": 0.25, "clutter_nulls": 1},
}
FLIGHTS = {
    "narrow": (
        _CHEAP
        | {
            "duration_s": 4,
            "radar": {
                "gates": 101,
                "near_range_m": 700,
                "prf_hz": 3000,
                "waveform": {"kind": "binary_phase", "chips": 63},
            },
            "movers": [{"at_s": 1.5, "swath": 0.5, "radial_mps": -6, "rcs_m2": 30}],
        },
        {"keep_complex": True},
    ),
    # Factorised synthesis, two channels, autofocus, and faults that make the stages rework or blank rows.
    "wide": (
        _CHEAP
        | {
            "duration_s": 4,
            "radar": {
                "gates": 77,
                "near_range_m": 700,
                "prf_hz": 3000,
                "az_beamwidth_deg": 6,
                "channels": ["HH", "VV"],
                "waveform": {"kind": "lfm", "bandwidth_hz": 50e6, "duration_s": 1e-6},
            },
            "faults": [
                {"kind": "lose", "at_s": 2, "duration_s": 0.02},
                {"kind": "blank", "at_s": 2.5, "duration_s": 0.01},
                {"kind": "narrowband"},
                {"kind": "pulsed", "at_s": 1, "duration_s": 0.5},
            ],
        },
        {"keep_complex": True, "looks": 9, "autofocus": True},
    ),
}
