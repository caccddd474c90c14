"""The problem with the light linearised: the Jacobian as an operator, and solves with it."""
