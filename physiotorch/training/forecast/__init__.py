"""Training and scoring the temporal network of the forecast."""
