"""The reconstruction methods; ``table`` lists them."""
