"""The user's data: tables, curves and files."""
