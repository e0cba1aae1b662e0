"""Pictures, fields, tables and saved solutions."""
