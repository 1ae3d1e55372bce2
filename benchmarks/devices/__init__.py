"""What a solve asks of an accelerator."""
