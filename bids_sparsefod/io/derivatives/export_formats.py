"""The names of the export formats. Free of heavy imports, because the parser reads them."""

EXPORT_FORMATS = ("fixels", "dyads", "pam5")
