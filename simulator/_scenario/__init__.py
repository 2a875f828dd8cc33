"""What a scenario may say, and how one is read and checked."""
