"""Text files and tables. The simulator uses them too, since they hold no physics."""
