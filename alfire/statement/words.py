"""The words in which a quantity is stated. Listing them does not import Firedrake."""

VECTORS, TOTALS = ("gradient", "flux"), ("outflow",)
WORDS = {
    "of": ("state", *VECTORS, *TOTALS, "rate"),
    "take": ("each", "mean", "spread"),
    "minimise": ("mean", "max", "spread"),
    "maximise": ("mean", "min"),
}
