"""Goals, limits and probes in one stage: their places, their values and their derivatives."""
