"""`db`: databroker's Broker and Headers, which here read the journal."""
