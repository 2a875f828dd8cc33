"""Makes a worker's MTI misbehave while a file of the fault's name lies in the folder $FAULTS."""

import os
import sys
import time
from pathlib import Path


def _hook():
    if not (module := sys.modules.get("onboard._stages.mti")):
        return
    process, folder = module.Mti.process, Path(os.environ["FAULTS"])

    def faulty(self, block):
        if (folder / "slow").exists():
            time.sleep(0.05)  # twice as long as the block lasts
        if (folder / "crash").exists():
            raise ZeroDivisionError("as the test asked")
        if (folder / "spin").exists():
            (folder / "spin").unlink()
            while True:
                pass
        return process(self, block)

    module.Mti.process = faulty


os.register_at_fork(after_in_child=_hook)
