"""Training on windows with a user's own labels."""
