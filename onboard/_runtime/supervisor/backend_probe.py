"""Chooses the back end in a process of its own, and prints [name or null, reason] as JSON."""

import json
import sys

from onboard._errors import OnboardError
from onboard._kernels.choice import choose
from onboard._runtime.telemetry import logs

if __name__ == "__main__":
    logs.configure()
    try:
        backend, reason = choose(sys.argv[1])
        print(json.dumps([backend.name, reason]))
    except OnboardError as error:
        print(json.dumps([None, str(error)]))
