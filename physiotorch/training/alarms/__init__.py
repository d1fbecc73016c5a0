"""Training and scoring the alarm network."""
