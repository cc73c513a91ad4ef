"""The response model: a statsmodels family and link, and its density where one is needed."""
