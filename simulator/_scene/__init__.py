"""What the radar sees: terrain, reflectivity, clutter scatterers and point targets."""
