"""The pages' Jinja templates and style sheet."""
