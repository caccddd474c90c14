"""Whether a fit can be trusted, where it is blind, and how sure its values are."""
