"""What all three packages share: errors, input checks, memory, threads and progress."""
