"""The first stage: a front-end's messages in, ordered blocks with their navigation out."""

from onboard._stages.intake.stage import Intake, IntakeCheckpoint, unseen_pulses

__all__ = ["Intake", "IntakeCheckpoint", "unseen_pulses"]
