"""What a solve leaves on disk: folders, fields, tables, summaries, pictures and checkpoints."""
