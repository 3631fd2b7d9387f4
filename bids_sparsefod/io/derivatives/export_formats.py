"""The names of the export formats. Free of heavy imports, because the parser reads them."""

EXPORT_FORMATS = ("fixels", "dyads", "pam5")
PREDICTED_FORMATS = ("tensor", "dwi")  # These need a fibre method's fit, and not only its peaks.
ALIGNED = "aligned"  # The measured scan, which any method that fits images has.
TRACTS = "tracts"  # The streamlines of --atlas, laid on a fibre method's FOD.
