"""Pulsed light in a volume, from one real factorisation: a series with a solve for each term."""
