"""What a run writes: records, checkpoints, fields, exports and pictures."""
