"""Spotlight images by the polar format, with Mao's 2-D autofocus."""
