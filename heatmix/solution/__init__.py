"""What a solve gives: fields that can be evaluated at points, and their figures."""
