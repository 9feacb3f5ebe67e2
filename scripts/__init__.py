"""The developers' scripts. Run each from the checkout with `python -m`, or by its target in the Makefile."""
