"""Model files: one schema for saving and loading, and a migration for each old format."""
