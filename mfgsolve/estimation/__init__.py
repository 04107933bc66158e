"""Economies beside data: likelihoods, smoothed histories, posteriors and business-cycle tables."""
