"""What all backends share: inputs, results, drives and checkpoints."""
