"""The first stage: a front-end's messages in, ordered blocks with their navigation out."""

from onboard._stages.intake.stage import Intake

__all__ = ["Intake"]
