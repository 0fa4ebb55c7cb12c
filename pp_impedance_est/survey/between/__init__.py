"""What no area or section can settle alone: services and switches between them."""
