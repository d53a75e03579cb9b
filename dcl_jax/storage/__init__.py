"""Model files are saved and loaded by one schema, with a migration for each old format."""
