"""Drawing tools: slices, charts, glyphs and colours."""
