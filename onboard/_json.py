"""JSON of values that may hold NumPy's numbers and arrays. NaN becomes null."""

import msgspec

to_json = msgspec.json.Encoder(
    enc_hook=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
).encode
