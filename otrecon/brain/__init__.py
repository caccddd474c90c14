"""From a recording to haemoglobin: on the cortex, or throughout any body."""
