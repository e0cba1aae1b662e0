"""What is asked: plain immutable data, checked on construction."""
