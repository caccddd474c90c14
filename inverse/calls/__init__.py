"""The calls that users make, and the one loop behind them."""
