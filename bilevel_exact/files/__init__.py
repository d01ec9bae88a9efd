"""Reading tables, instances, designs and results; writing results."""
