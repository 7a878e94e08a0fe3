"""What a run leaves behind: ParaView files, checkpoints, histories and plots."""
