"""The module that every algorithm is, and the parts that it trains with."""
