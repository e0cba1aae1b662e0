"""What is asked: plain immutable data, checked on construction.

`keys` declares the keys, and `normalise` brings each value into one shape. `build_model` then makes
a `Model` of them, through the file of each section, and checks it.
"""
