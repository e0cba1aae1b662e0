"""The cheapest heating or cooling that brings a body to a target temperature."""
