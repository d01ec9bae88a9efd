"""What a run reads and saves: instances, designs, results, checkpoints; and verification."""
