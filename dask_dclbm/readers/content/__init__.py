"""The bytes of input files: fetching, unpacking, fingerprints, and temporary copies."""
