"""Files and devices: what is played into a run, and what a run writes."""
