"""Spotlight images by the polar format algorithm (PFA), with Mao's knowledge-aided 2-D autofocus."""
