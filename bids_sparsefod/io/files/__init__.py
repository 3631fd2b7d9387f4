"""Files of any subject: NIfTI, text, tables, the work folder's store and atomic writes."""
