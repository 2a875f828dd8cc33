"""The operator's web page: one more consumer of the published products (docs/display.md)."""
