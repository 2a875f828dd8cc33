"""Multi-look back-projection onto the tiles of a strip."""
