"""The classic methods, as their papers give them: weighted time warping, and Pan and Tompkins' QRS detector."""
