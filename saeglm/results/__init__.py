"""Labels, summaries, checks and storage for fitted models."""
