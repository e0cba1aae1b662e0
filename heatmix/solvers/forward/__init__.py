"""The state for known heat: transient or steady, linear or not, and where the heat goes."""
