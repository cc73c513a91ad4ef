"""How the rows were sampled: one class a design."""
