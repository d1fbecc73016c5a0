"""Training and scoring the beat network and the rhythm network."""
