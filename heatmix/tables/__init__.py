"""Tables of values over time, as spreadsheets and loggers write them.

`layout` finds the rows and the headings in a text, `file` reads a column's numbers, `timeline`
gives each row its time, and `function` makes a column a function of time.
"""
