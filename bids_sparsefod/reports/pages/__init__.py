"""The HTML pages of a subject and of a group, and their methods paragraph."""
