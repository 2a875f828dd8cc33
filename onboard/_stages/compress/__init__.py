"""Range compression: `RawBlock` blocks in, `CompressedBlock` out."""

from onboard._stages.compress.planning import predict_sensor
from onboard._stages.compress.stage import Compress

__all__ = ["Compress", "predict_sensor"]
