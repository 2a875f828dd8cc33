"""What the processor writes."""
