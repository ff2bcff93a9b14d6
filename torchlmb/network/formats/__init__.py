"""Case files, each brought to MATPOWER's tables."""
