"""Goals, limits and probes in one stage: their evaluation points, their values and their derivatives."""
