"""Strip-map autofocus, by contrast or by map drift."""
