"""From one mesh to the next: patches, indicators, marking and refinement."""
