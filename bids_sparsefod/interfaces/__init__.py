"""One Nipype interface per step: load, call, save."""

import os

# Nipype calls home when its first interface is built, unless this is set. We never touch the network.
os.environ.setdefault("NIPYPE_NO_ET", "1")
