"""Pontryagin's conditions in symbols, as a paper prints them."""
