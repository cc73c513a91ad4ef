"""One file for each way of estimating the full model, and the table that chooses among them."""
