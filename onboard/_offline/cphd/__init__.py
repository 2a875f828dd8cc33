"""Phase history as CPHD, through sarkit: `onboard export` writes it, and `onboard refocus` reads it."""
