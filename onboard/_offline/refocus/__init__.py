"""`onboard refocus`: autofocus after the flight. The methods are in `stripmap` and `spotlight`."""
