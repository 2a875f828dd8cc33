"""The steps of the chain: plain objects, items in and items out, that know only data time."""
