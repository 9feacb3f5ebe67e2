"""The best few of many devices."""
