"""Solving and penalising estimating equations. Sees only psi and its Jacobian."""
