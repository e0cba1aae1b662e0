"""Problem files, pictures, fields, tables and saved solutions."""
