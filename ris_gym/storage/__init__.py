"""ris-gym's own output: atomic writes, folders of results, and format versions."""
