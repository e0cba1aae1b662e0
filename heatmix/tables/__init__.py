"""Tables of values over time, as spreadsheets and loggers write them."""
