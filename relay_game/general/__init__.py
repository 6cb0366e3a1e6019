"""Markets beyond the paper's: two kinds of `Valuation`, and the prices and shares that follow from any of them."""
